"""What the sections of the settings are built from."""

import os
import re
from typing import Annotated, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    SecretStr,
    model_validator,
)

from microfuge.core.units import Endpoint, format_size, parse_endpoints, parse_size

Listen = Annotated[tuple[Endpoint, ...], PlainValidator(parse_endpoints)]


def size_between(least: int, most: int) -> BeforeValidator:
    def parse(text: object) -> int:
        if not least <= (size := parse_size(text)) <= most:
            raise ValueError(f"{text!r} is not from {format_size(least)} to {format_size(most)}")
        return size

    return BeforeValidator(parse)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class TokenSettings(BaseModel):
    token: SecretStr | None = None
    token_env: str | None = None

    @model_validator(mode="after")
    def _usable_token(self) -> Self:
        if self.token is not None and self.token_env is not None:
            raise ValueError("give token or token_env, not both")
        if self.token_env is not None and self.token_env not in os.environ:
            raise ValueError(f"the variable {self.token_env} that token_env names is not set")
        if (secret := self.secret) is not None and not re.fullmatch(rb"[^\0-\x20]{1,512}", secret):
            raise ValueError("a token is 1 to 512 bytes, with no space or control character")
        return self

    @property
    def secret(self) -> bytes | None:
        if self.token_env is not None:
            return os.fsencode(os.environ[self.token_env])
        return None if self.token is None else self.token.get_secret_value().encode()
