const slider = document.getElementById("slider");
const views = [...document.querySelectorAll(".view")];
const rows = views.map((view) => document.querySelector("#planes tbody").rows[view.dataset.row]);

function show(chosen) {
  slider.value = chosen;
  views.forEach((view, at) => {
    view.hidden = at !== chosen;
    rows[at].ariaCurrent = at === chosen ? "true" : null;
  });
  document.getElementById("position").textContent = views[chosen].dataset.title;
}

function reveal(row) {
  const box = row.closest(".scroll");
  box.scrollTop = row.offsetTop - box.clientHeight / 2;
}

function follow() {
  show(slider.valueAsNumber);
  reveal(rows[slider.valueAsNumber]);
}

rows.forEach((row, at) => {
  row.classList.add("pictured");
  row.addEventListener("click", () => show(at));
});
slider.addEventListener("input", follow);
slider.hidden = views.length < 2;
follow();
