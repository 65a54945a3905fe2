// Each slider shows one of the pictures in its figure.
for (const figure of document.querySelectorAll(".sections figure")) {
  const slider = figure.querySelector("input");
  const pictures = figure.querySelectorAll("img");
  const show = () => {
    pictures.forEach((picture, index) => { picture.hidden = index !== slider.valueAsNumber; });
    const place = pictures[slider.valueAsNumber].dataset.place;
    figure.querySelector("output").textContent = place;
    slider.setAttribute("aria-valuetext", place);
  };
  slider.addEventListener("input", show);
  slider.disabled = false;
  show();
}
