// A real OpenID provider for the browser tests: node provider.js PORT REDIRECT_URI CLIENT_ID CLIENT_SECRET
// Its sign-in page believes what is typed, so that a test can be anyone.
import { generateKeyPairSync } from "node:crypto";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import Provider from "oidc-provider";

const [port, redirectUri, clientId, clientSecret] = process.argv.slice(2);
const people = new Map();
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
// To a browser, localhost and 127.0.0.1 are different sites, as a real provider and the console are.
const provider = new Provider(`http://localhost:${port}`, {
  clients: [{ client_id: clientId, client_secret: clientSecret, redirect_uris: [redirectUri] }],
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  claims: { email: ["email", "email_verified"] },
  pkce: { required: () => true },
  features: { devInteractions: { enabled: false } },
  findAccount: (context, sub) => ({ accountId: sub, claims: () => ({ sub, ...people.get(sub) }) }),
});
const FORM = `<!doctype html><title>Hospital sign-in</title><link rel="icon" href="data:,"><form method="post">
<label>Staff number <input name="sub"></label> <label>Address <input name="email"></label>
<label>Verified <input type="checkbox" name="verified" checked></label> <button>Log in</button></form>`;

async function interact(request, response) {
  if (request.method === "GET") return response.writeHead(200, { "Content-Type": "text/html" }).end(FORM);
  const form = new URLSearchParams(await text(request));
  const accountId = form.get("sub");
  people.set(accountId, { email: form.get("email"), email_verified: form.has("verified") });
  const grant = new provider.Grant({ accountId, clientId });
  grant.addOIDCScope("openid email");
  await provider.interactionFinished(request, response, { login: { accountId }, consent: { grantId: await grant.save() } });
}

const protocol = provider.callback();
createServer((request, response) => (request.url.startsWith("/interaction/") ? interact : protocol)(request, response))
  .listen(port, "127.0.0.1", () => console.log("listening"));
