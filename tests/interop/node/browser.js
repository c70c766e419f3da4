// Headless Chromium, in which any script error, policy violation, dialog or outside request fails the test.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

/**
 * @param {string} origin
 * @param {(page: import("playwright-core").Page) => Promise<void>} visit
 * @returns {Promise<void>}
 */
export async function withPage(origin, visit) {
  const executablePath = process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();
  const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  try {
    const permissions = ["clipboard-read", "clipboard-write"];
    const context = await browser.newContext({ baseURL: origin, permissions, viewport: { width: 1280, height: 900 } });
    const page = await context.newPage();
    /** @type {string[]} */
    const faults = [];
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("dialog", (dialog) => faults.push(`dialog: ${dialog.message()}`));
    page.on("console", (line) => line.text().includes("Content Security Policy") && faults.push(line.text()));
    page.on("request", (request) => request.url().startsWith(origin) || faults.push(request.url()));
    await visit(page);
    assert.deepEqual(faults, []);
  } finally {
    await browser.close();
  }
}
