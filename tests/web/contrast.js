// The visible text with the least contrast, by the formula of WCAG 2.
(() => {
  const channels = (colour) => colour.match(/[\d.]+/g).map(Number);
  const linear = (value) => (value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4);
  const light = (colour) => [0.2126, 0.7152, 0.0722].reduce((sum, share, at) => sum + share * linear(colour[at] / 255), 0.05);
  const behind = (element) => {
    const colour = channels(getComputedStyle(element).backgroundColor);
    return colour[3] === 0 ? behind(element.parentElement) : colour;
  };
  const measure = (element) => {
    const [one, other] = [channels(getComputedStyle(element).color), behind(element)].map(light);
    return { ratio: Math.max(one / other, other / one), text: element.innerText };
  };
  const all = [...document.body.querySelectorAll("*")].filter((element) => element.innerText);
  return all.map(measure).sort((one, other) => one.ratio - other.ratio)[0];
})();
