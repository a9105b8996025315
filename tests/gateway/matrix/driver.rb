# Drives Dalli. test_matrix.py describes the calls.
require "dalli"
require "json"
require "logger"

Dalli.logger = Logger.new($stderr)
$stdout.sync = true
client = nil

$stdin.each_line do |line|
  call, *arguments = line.split
  answer = begin
    case call
    when "connect"
      client = Dalli::Client.new("127.0.0.1:#{arguments[0]}", socket_timeout: ARGV[0].to_f)
      nil
    when "get" then client.get(arguments[0])
    when "get_many" then client.get_multi(*arguments)
    when "set" then !!client.set(*arguments, 0, raw: true)
    when "set_many"
      client.multi { arguments.drop(1).each { |key| client.set(key, arguments[0], 0, raw: true) } }
      nil
    when "swap" then !!client.cas(arguments[0], 0, raw: true) { arguments[1] }
    end
  rescue Dalli::DalliError => e
    warn e.inspect
    "error"
  end
  puts answer.to_json
end
