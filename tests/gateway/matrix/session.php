<?php
// One page view in the session "abc": prints who is logged in. Takes a port, and a user to log in.
ini_set("session.save_handler", "memcached");
ini_set("session.save_path", "127.0.0.1:$argv[1]");
session_id("abc");
session_start();
if (isset($argv[2])) {
    $_SESSION["user"] = $argv[2];
}
$_SESSION["views"] = ($_SESSION["views"] ?? 0) + 1;
$user = $_SESSION["user"] ?? "nobody";
session_write_close();
echo $user;
