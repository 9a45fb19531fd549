// A browser would show a notebook as raw JSON, unless its link names a file to save it in.
document.addEventListener("DOMContentLoaded", () => {
  for (const link of document.querySelectorAll("a.btn-download-source-button[href^='data:']")) {
    link.download = location.pathname.split("/").pop().replace(/\.html$/, ".ipynb");
  }
});
