// Drives npm's memcached. test_matrix.py describes the calls.
const Memcached = require("memcached");
const readline = require("node:readline");
const { promisify } = require("node:util");

const timeout = process.argv[2] * 1000;
let client;

// Some of its calls never come back, even after its own timeout.
function ask(method, ...parameters) {
  const expiry = new Promise((_, reject) => setTimeout(reject, timeout, "no answer"));
  return Promise.race([promisify(client[method]).call(client, ...parameters), expiry]);
}

const calls = {
  connect(port) {
    client = new Memcached(`127.0.0.1:${port}`, { timeout });
  },
  get: async (key) => (await ask("get", key)) || null,
  get_many: (...keys) => ask("getMulti", keys),
  set: (key, value) => ask("set", key, value, 0),
  async set_many(value, ...keys) {
    for (const key of keys) await ask("set", key, value, 0);
  },
  async swap(key, value) {
    return ask("cas", key, value, String(Number((await ask("gets", key)).cas)), 0);
  },
};

async function main() {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [call, ...parameters] = line.split(" ");
    try {
      console.log(JSON.stringify((await calls[call](...parameters)) ?? null));
    } catch (error) {
      console.error(error);
      console.log('"error"');
    }
  }
  process.exit();
}

main();
