// Runs @codam/fast42, unmodified: fast42.cjs PORT CLIENT_ID CLIENT_SECRET.
// It reads all users twice, renames one and reads that one again, and prints what it saw.
const dns = require("dns");
const https = require("https");
const tls = require("tls");
const { default: Fast42 } = require("@codam/fast42");

const [port, id, secret] = process.argv.slice(2);

// The package's host is hard-coded. This does what /etc/hosts would, for this process alone: no name is
// looked up, and every connection goes to loopback. The certificate is still checked against the host.
Object.assign(dns, {
  lookup() {
    throw new Error("name look-ups are off");
  },
});
Object.assign(https.globalAgent, {
  /** @param {{ host: string }} wanted */
  createConnection: (wanted) => tls.connect({ host: "127.0.0.1", port: Number(port), servername: wanted.host }),
});

/**
 * The ids of all users, and the vendor calls that they cost.
 * @param {InstanceType<typeof Fast42>} api
 */
async function readUsers(api) {
  const pages = await Promise.all(await api.getAllPages("/users"));
  /** @type {{ id: number }[][]} */
  const bodies = await Promise.all(pages.map((page) => page.json()));
  const calls = pages.reduce((sum, page) => sum + Number(page.headers.get("sluicegate-calls")), 0);
  return { ids: bodies.flat().map((user) => user.id), calls };
}

async function main() {
  // The package prints a line of its own when it starts.
  console.log = () => {};
  const api = await new Fast42([{ client_id: id, client_secret: secret }]).init();
  const first = await readUsers(api);
  const second = await readUsers(api);
  await api.get("/users/7");
  const written = await api.patch("/users/7", { login: "renamed" });
  const user = await (await api.get("/users/7")).json();
  const seen = { first, second, written: written.status, login: user.login };
  process.stdout.write(`${JSON.stringify(seen)}\n`, () => process.exit(0));
}

main();
