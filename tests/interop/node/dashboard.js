import assert from "node:assert/strict";
import { setTimeout } from "node:timers/promises";
import { withPage } from "./browser.js";
import { input, report } from "./input.js";

/** @typedef {import("playwright-core").Page} Page */

/** @type {(page: Page, name: string) => Promise<void>} */
async function press(page, name) {
  await page.locator("button, a").getByText(name, { exact: true }).first().click();
  // The next page's script must have run before its buttons are pressed.
  await page.waitForLoadState();
}

/** @type {(page: Page, name: string) => Promise<void>} */
const heading = (page, name) => page.getByRole("heading", { level: 1, name, exact: true }).waitFor();

/** @type {(page: Page, name: string) => Promise<void>} */
async function picture(page, name) {
  const folder = process.env.KEYGATE_SCREENSHOTS;
  if (folder) await page.screenshot({ path: `${folder}/${name}.png`, fullPage: true });
}

/** @type {(page: Page, values: Record<string, string>) => Promise<void>} */
async function fill(page, values) {
  for (const [label, value] of Object.entries(values)) await page.getByLabel(label, { exact: true }).fill(value);
}

/** @type {(secret: string, status: number) => Promise<void>} */
async function proxyComesToAnswer(secret, status) {
  for (let attempt = 0; attempt < 600; attempt++) {
    if ((await fetch(`${input.proxy}/orders/1`, { headers: { "x-api-key": secret } })).status === status) return;
    await setTimeout(50);
  }
  assert.fail(`the proxy never answered ${status}`);
}

/** @type {(page: Page, token: string) => Promise<void>} */
async function enter(page, token) {
  await heading(page, "Sign in");
  await page.getByLabel("Admin or member token").fill(token);
  await page.keyboard.press("Enter");
}

/** @type {Record<string, (page: Page) => Promise<void>>} */
const flows = {
  async signIn(page) {
    await page.goto("/");
    await enter(page, "wrong");
    assert.match(await page.getByRole("alert").innerText(), /unknown or revoked/);
    await picture(page, "sign-in");
    await enter(page, input.admin);
    await heading(page, "Overview");
    const [cookie] = await page.context().cookies();
    assert.deepEqual([cookie.httpOnly, cookie.sameSite, cookie.value === input.admin], [true, "Strict", false]);
    assert.match(await page.getByRole("region", { name: "Proxies" }).innerText(), /office[^]*current/);
  },

  async lifeOfAKey(page) {
    await press(page, "Keys");
    await press(page, "New key");
    await fill(page, { Client: "shop", Service: "office", Permissions: "read, write", Paths: "GET /orders/*\nPOST ~(" });
    await press(page, "Create key");
    assert.match(await page.locator("#paths-note").innerText(), /Item 2: .*does not compile/);
    await page.locator("#paths:focus").waitFor();
    await picture(page, "key-form-error");
    await fill(page, { Paths: "GET /orders/*" });
    await press(page, "Create key");
    await press(page, "Copy");
    await page.getByText("Copied").waitFor();
    const secret = await page.evaluate(() => navigator.clipboard.readText());
    await picture(page, "key-secret");
    await proxyComesToAnswer(secret, 200);
    await page.reload();
    await heading(page, "api-shop-office-key");
    assert.ok(!(await page.content()).includes(secret));

    await press(page, "Duplicate");
    assert.equal(await page.getByLabel("Paths").inputValue(), "GET /orders/*");
    assert.equal(await page.getByLabel("Permissions").inputValue(), "read write");
    await page.goBack();
    await press(page, "Edit");
    await fill(page, { Paths: "GET /other" });
    await press(page, "Save changes");
    await proxyComesToAnswer(secret, 403);
    await press(page, "Disable");
    await proxyComesToAnswer(secret, 401);
    await press(page, "Enable");
    await press(page, "Rotate");
    await page.getByLabel("The old secret keeps working").selectOption("0");
    await picture(page, "key-rotate");
    await press(page, "Rotate key");
    const rotated = await page.locator("#secret").innerText();
    await proxyComesToAnswer(rotated, 403);
    await proxyComesToAnswer(secret, 401);
    await press(page, "Done");
    await press(page, "Revoke");
    await heading(page, "Revoke this key?");
    await picture(page, "key-revoke");
    await proxyComesToAnswer(rotated, 403);
    await press(page, "Revoke key");
    await proxyComesToAnswer(rotated, 401);

    const acknowledge = page.getByRole("button", { name: "Acknowledge" });
    for (let attempt = 0; attempt < 300 && !(await acknowledge.count()); attempt++) await page.goto("/ui/alerts");
    await picture(page, "alerts");
    await acknowledge.click();
    await page.getByText("Nothing needs attention").waitFor();
    await press(page, "Audit log");
    await page.getByText("key.revoke").waitFor();
  },

  async graphqlKey(page) {
    const query = "\nquery {\n  a\n}\n";
    await page.goto("/ui/keys/new");
    await fill(page, { Name: "storefront", Document: query });
    await press(page, "Create key");
    await press(page, "Done");
    await press(page, "Edit");
    assert.equal(await page.getByLabel("Document").inputValue(), query);
    await fill(page, { Description: "Editing leaves the document alone" });
    await press(page, "Save changes");
    await heading(page, "storefront");
  },

  async searchAndText(page) {
    await page.goto("/ui/keys");
    await page.keyboard.press("/");
    await page.keyboard.type("BULK-\n");
    await page.getByText("1–25 of 60").waitFor();
    await press(page, "Older");
    await page.getByText("26–50 of 60").waitFor();
    const { id } = input.hostile;
    for (const path of [`/keys/${id}`, "", `/logs?key=${id}`, "/matrix", "/audit", "/keys?search=<img"]) {
      await page.goto(`/ui${path}`);
      assert.ok((await page.locator("main").innerText()).includes(input.hostile.markup), path);
      assert.equal(await page.locator("main img, main td b").count(), 0);
    }
  },

  async forgedForms(page) {
    const response = await page.goto("/ui/keys");
    assert.match(response?.headers()["content-security-policy"] ?? "", /^default-src 'none'(?!.*unsafe)/);
    const csrf = await page.locator("[name=csrf]").inputValue();
    const url = `/ui/keys/${input.hostile.id}/revoke`;
    assert.equal((await page.request.post(url, { form: { csrf: "guess" } })).status(), 403);
    assert.equal((await page.request.post(url, { form: { csrf }, headers: { origin: "https://other.test" } })).status(), 403);
    assert.equal((await page.request.get("/api-keys")).status(), 401);
  },

  async everyPageFits(page) {
    const pages = { overview: "", keys: "/keys", key: `/keys/${input.hostile.id}`, form: "/keys/new", logs: "/logs" };
    for (const [width, colorScheme] of /** @type {const} */ ([[360, "dark"], [1280, "light"]])) {
      await page.setViewportSize({ width, height: 900 });
      await page.emulateMedia({ colorScheme });
      for (const [name, path] of Object.entries({ ...pages, matrix: "/matrix", alerts: "/alerts?all=true", audit: "/audit" })) {
        await page.goto(`/ui${path}`);
        assert.ok((await page.evaluate(() => document.documentElement.scrollWidth)) <= width, `${name} at ${width}`);
        await picture(page, `${name}-${colorScheme}`);
      }
    }
  },

  async member(page) {
    const cookies = await page.context().cookies();
    await press(page, "Sign out");
    await heading(page, "Sign in");
    await page.context().addCookies(cookies);
    await page.goto("/ui");
    await enter(page, input.member);
    await heading(page, "Overview");
    await picture(page, "overview-empty");
    await press(page, "Keys");
    await page.getByText("No keys yet").waitFor();
    await press(page, "New key");
    await fill(page, { Name: "mine", Permissions: "write" });
    await press(page, "Create key");
    assert.match(await page.locator("#permissions-note").innerText(), /ceiling/);
    await fill(page, { Permissions: "read" });
    await press(page, "Create key");
    await heading(page, "Key created");
    assert.equal((await page.goto(`/ui/keys/${input.hostile.id}`))?.status(), 404);
    assert.equal((await page.goto("/ui/audit"))?.status(), 403);
  },
};

await withPage(input.url, async (page) => {
  for (const flow of Object.values(flows)) await flow(page);
});
report(Object.keys(flows));
