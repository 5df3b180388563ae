// Collects in `repeats` what a screen reader would be made to say a second time.
window.repeats = [];
{
  const LIVE = "[role=alert], [role=status], [aria-live]";
  const said = new Map([...document.querySelectorAll(LIVE)].map((region) => [region, region.textContent]));
  const observer = new MutationObserver((changes) => {
    for (const region of document.querySelectorAll(LIVE)) {
      const isWritten = !said.has(region) || changes.some((change) => region.contains(change.target));
      if (isWritten && [...said.values()].includes(region.textContent)) repeats.push(region.textContent);
      said.set(region, region.textContent);
    }
  });
  observer.observe(document.body, { subtree: true, childList: true, characterData: true });
}
