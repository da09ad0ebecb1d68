// Keeps the status page current by fetching it again and swapping in its content.
"use strict";

/**
 * @param {boolean} live
 * @returns {void}
 */
function showLink(live) {
  const pill = document.getElementById("link");
  if (pill) {
    pill.textContent = live ? "live" : "gateway unreachable";
    pill.className = live ? "pill good" : "pill bad";
  }
}

/** @returns {Promise<void>} */
async function refresh() {
  try {
    // Without any credentials that the address bar holds, which fetch would refuse.
    const address = location.origin + location.pathname + location.search;
    const response = await fetch(address, { signal: AbortSignal.timeout(5000) });
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("main");
    // Swapping would clear a selection, and somebody may be copying an error.
    if (fresh && getSelection()?.isCollapsed !== false) {
      document.querySelector("main")?.replaceWith(fresh);
    }
    showLink(fresh !== null);
  } catch {
    showLink(false);
  }
  setTimeout(refresh, 1000);
}

setTimeout(refresh, 1000);
