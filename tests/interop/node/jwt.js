import assert from "node:assert/strict";
import { createRemoteJWKSet, jwtVerify } from "jose";
import { input, report } from "./input.js";

const keys = createRemoteJWKSet(new URL(input.jwks));
const { payload } = await jwtVerify(input.token, keys, { algorithms: ["EdDSA"] });

const [header, , signature] = input.token.split(".");
const altered = Buffer.from(JSON.stringify({ ...payload, query_sha256: "00" })).toString("base64url");
await assert.rejects(jwtVerify([header, altered, signature].join("."), keys));
report(payload);
