import { createServer } from "node:http";
import { buildSchema } from "graphql";
import { createHandler } from "graphql-http/lib/use/http";
import { input } from "./input.js";

const schema = buildSchema(`
  type Product { name: String }
  type Query { product(id: ID!): Product, productCount: Int, secrets: String }
`);
const rootValue = {
  product: (/** @type {{id: string}} */ { id }) => ({ name: `Product ${id}` }),
  productCount: 3,
  secrets: () => console.log("secrets were read"),
};
createServer(createHandler({ schema, rootValue })).listen(input.port, "127.0.0.1");
