// For each configuration: whether the published schema takes it, and whether Kong's draft 4 one does.
import { readFileSync } from "node:fs";
import Ajv2020 from "ajv/dist/2020.js";
import Ajv04 from "ajv-draft-04";
import { input, report } from "./input.js";

const read = (/** @type {string} */ name) => JSON.parse(readFileSync(`${input.root}/${name}`, "utf8"));
const options = { validateFormats: false, strictTypes: false };
const validators = [
  new Ajv2020(options).compile(read("docs/filter.schema.json")),
  new Ajv04(options).compile(read("kong/keygate.meta.json").config_schema),
];
report(input.configurations.map((/** @type {unknown} */ one) => validators.map((validate) => validate(one))));
