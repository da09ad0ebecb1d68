import js from "../../.tools/node/node_modules/@eslint/js/src/index.js";

// The type checker knows the browser's globals, so undefined names are left to it.
export default [js.configs.recommended, { languageOptions: { sourceType: "script" }, rules: { "no-undef": "off" } }];
