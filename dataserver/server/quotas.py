from microfuge.core.settings import Settings
from microfuge.dataserver.policy.provision import TenantQuota


def terms_of(settings: Settings) -> dict[str, TenantQuota]:
    return {
        name: TenantQuota(each.weight, each.reserved_gets, each.reserved_puts)
        for name, each in settings.tenants.items()
    }
