import { createClient } from "graphql-http";
import { input, report } from "./input.js";

const client = createClient({ url: input.url, headers: { authorization: `Bearer ${input.key}` } });

/**
 * @param {import("graphql-http").RequestParams} operation
 * @returns {Promise<unknown>} The result, or the body of the refusal.
 */
function run(operation) {
  return new Promise((resolve) => {
    client.subscribe(operation, { next: resolve, error: (error) => resolve(error.response.json()), complete() {} });
  });
}

report({
  stored: await run({ query: input.document, operationName: "Product", variables: { id: 7 } }),
  filledIn: await run({ query: "", operationName: "Count" }),
  other: await run({ query: "{ secrets }" }),
});
