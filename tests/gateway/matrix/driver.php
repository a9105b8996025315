<?php
// Drives PHP's memcached, in the protocol that the first argument names.
// test_matrix.py describes the calls.

// PHP reports a failure only through the result code.
function checked(Memcached $client, $answer)
{
    $fine = [Memcached::RES_SUCCESS, Memcached::RES_NOTFOUND, Memcached::RES_END];
    return in_array($client->getResultCode(), $fine) ? $answer : "error";
}

while ($line = fgets(STDIN)) {
    $arguments = explode(" ", trim($line));
    $answer = null;
    switch (array_shift($arguments)) {
        case "connect":
            $client = new Memcached();
            $client->setOption(Memcached::OPT_BINARY_PROTOCOL, $argv[1] == "binary");
            $client->setOption(Memcached::OPT_TCP_NODELAY, true);
            $client->setOption(Memcached::OPT_POLL_TIMEOUT, (int) ($argv[2] * 1000));
            $client->addServer("127.0.0.1", (int) $arguments[0]);
            break;
        case "get":
            $answer = checked($client, $client->get($arguments[0]) ?: null);
            break;
        case "get_many":
            $answer = checked($client, (object) ($client->getMulti($arguments) ?: []));
            break;
        case "set":
            $answer = $client->set(...$arguments);
            break;
        case "set_many":
            $client->setMulti(array_fill_keys(array_slice($arguments, 1), $arguments[0]));
            break;
        case "swap":
            $token = $client->get($arguments[0], null, Memcached::GET_EXTENDED)["cas"];
            $answer = $client->cas((float) $token, ...$arguments);
            break;
    }
    echo json_encode($answer), "\n";
}
