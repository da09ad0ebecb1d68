// Signs a user in with passport-42, unmodified: passport.cjs AUTHORIZE_URL GATEWAY CLIENT_ID KEY.
// It is the application and the user's browser, and prints who the application took the user for.
const express = require("express");
const passport = require("passport");
const { Strategy } = require("passport-42");

const [authorizationURL, gateway, clientID, clientSecret] = process.argv.slice(2);
const app = express();

/**
 * Follows the redirects as alice, who is logged in at the vendor.
 * @param {string} origin
 * @returns {Promise<string>}
 */
async function signIn(origin) {
  const options = {
    clientID,
    clientSecret,
    authorizationURL,
    tokenURL: `${gateway}/oauth/token`,
    profileURL: `${gateway}/v2/me`,
    callbackURL: `${origin}/back`,
  };
  const strategy = new Strategy(options, (accessToken, _refreshToken, profile, done) =>
    done(null, { login: profile.username, accessToken }),
  );
  passport.use("42", strategy);
  app.get(["/login", "/back"], passport.authenticate("42", { session: false }), (request, response) => {
    response.json(request.user);
  });
  const landed = await fetch(`${origin}/login`, { headers: { "X-User": "alice" } });
  return landed.text();
}

const server = app.listen(0, "127.0.0.1", async () => {
  const { port } = /** @type {import("net").AddressInfo} */ (server.address());
  console.log(await signIn(`http://127.0.0.1:${port}`));
  process.exit(0);
});
