// The `oidc-provider` package with one client. It prints its issuer, and starts once it has read the client's callback.
import { once } from "node:events";
import { createServer } from "node:http";
import Provider from "oidc-provider";

const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
const issuer = `http://127.0.0.1:${server.address().port}`;
console.log(issuer);

const [callback] = await once(process.stdin, "data");
const provider = new Provider(issuer, {
  clients: [{ client_id: "ledger", client_secret: "a secret+with/signs", redirect_uris: [`${callback}`.trim()] }],
  claims: { email: ["email", "email_verified"] },
  findAccount: (_, email) => ({
    accountId: email,
    claims: () => ({ sub: email, email, email_verified: !email.startsWith("unverified") }),
  }),
});
server.on("request", provider.callback());
console.log("ready");
process.stdin.on("end", () => process.exit());
