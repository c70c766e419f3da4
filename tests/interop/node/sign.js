// Without a URL, prints a new key pair. With one, sends signed requests to it.
import { createHash, generateKeyPairSync } from "node:crypto";
import { createSigner, httpbis } from "http-message-signatures";
import { input, report } from "./input.js";

const body = '{"amount":10}';

/**
 * @param {string[]} fields
 * @param {string} sentBody
 * @returns {Promise<number>}
 */
async function send(fields, sentBody) {
  const digest = `sha-512=:${createHash("sha512").update(body).digest("base64")}:`;
  const request = { method: "POST", url: input.url, headers: { "x-api-key": input.key, "content-digest": digest } };
  const key = createSigner(input.privateKey, "ed25519", "treasury");
  const { headers } = await httpbis.signMessage({ key, fields: [...fields, "content-digest"] }, request);
  return (await fetch(input.url, { method: "POST", headers, body: sentBody })).status;
}

if (input.url) {
  const components = ["@method", "@authority", "@path", "@query"];
  report({
    components: await send(components, body),
    targetUri: await send(["@method", "@target-uri"], body),
    alteredBody: await send(components, '{"amount":99}'),
  });
} else {
  const [publicKeyEncoding, privateKeyEncoding] = ["spki", "pkcs8"].map((type) => ({ type, format: "pem" }));
  report(generateKeyPairSync("ed25519", { publicKeyEncoding, privateKeyEncoding }));
}
