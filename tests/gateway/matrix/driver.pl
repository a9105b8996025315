# Drives Cache::Memcached. test_matrix.py describes the calls. It has no cas.
use strict;
use warnings;
use Cache::Memcached;
use JSON::PP;

$| = 1;
my $timeout = shift;
my $client;
my %calls = (
    connect => sub {
        $client = Cache::Memcached->new(
            { servers => ["127.0.0.1:$_[0]"], connect_timeout => $timeout, select_timeout => $timeout });
        return undef;
    },
    get      => sub { $client->get(@_) },
    get_many => sub { $client->get_multi(@_) || {} },
    set      => sub { $client->set(@_) ? JSON::PP::true : JSON::PP::false },
    set_many => sub { my $value = shift; my @stored = map { $client->set($_, $value) } @_; undef },
);

while (my $line = <STDIN>) {
    my ($call, @arguments) = split " ", $line;
    my $answer = $calls{$call}->(@arguments);
    print JSON::PP->new->allow_nonref->encode($answer), "\n";
}
