/** What the Rust test hands over. */
export const input = JSON.parse(process.env.INPUT ?? "{}");

/**
 * @param {unknown} result
 * @returns {void}
 */
export function report(result) {
  console.log(JSON.stringify(result));
}
