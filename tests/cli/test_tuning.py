"""`proxc sweep` and `proxc fit`, and the page of a sweep in a browser."""

import base64
import io
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import proxlang

EDGE = np.tile(np.where(np.arange(32) < 16, 64, 192), (24, 1)).astype(np.uint8)


@pytest.fixture(autouse=True)
def clean(noisy):
    Image.fromarray(EDGE).save("clean.png")


def pictures(page):
    """The results, by their position among the values."""
    found = re.findall(r'<img[^>]* data-run="([\d-]+)"[^>]*base64,([^"]*)"', page)
    return {run: np.asarray(Image.open(io.BytesIO(base64.b64decode(data)))) for run, data in found}


def test_a_sweep_shows_each_result_with_its_scores(proxc, noisy):
    done = proxc("sweep rof f=noisy.png --over lam=0.01:1:3 --target u=clean.png -o page.html --threads 1")
    page = Path("page.html").read_text()
    assert (done.status, done.err, sorted(pictures(page))) == (0, "", ["0", "1", "2"])
    for k, lam in enumerate((0.01, 0.1, 1)):
        u = proxlang.load("rof").bind(f=noisy, lam=lam).solve(tol=1e-7, threads=1)["u"]
        assert np.abs(pictures(page)[str(k)] - 255 * u).max() < 1.5
        *_, psnr, ssim = re.findall(r"<td>([^<]*)", re.search(f'<tr data-run="{k}">.*?</tr>', page)[0])
        assert float(psnr) == pytest.approx(peak_signal_noise_ratio(EDGE / 255, u), abs=0.1)
        assert float(ssim) == pytest.approx(structural_similarity(EDGE / 255, u, data_range=1), abs=3e-3)
    assert "L-curve" in page and not re.search("https?:", page)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "call",
    [
        "mumford_shah f=noisy.png levels=3 --over nu=0.01:0.1:2",
        "stereo_potts left=noisy.png right=clean.png --over max_disparity=2,5",
        "segment_grey f=noisy.png volume=384 --over lam=1:10:2",
        "flow_tvl1 first=noisy.png second=clean.png --over lam=10:40:2",
        "curvature cost=cost.npy --over beta=0.1:0.5:2",
    ],
    ids=lambda call: call.split()[0],
)
def test_every_strategy_can_be_swept(proxc, noisy, call):
    np.save("cost.npy", 0.5 - noisy[:12, 10:22] / 255)
    assert proxc(f"sweep {call} -o page.html --threads 1").status == 0
    assert sorted(pictures(Path("page.html").read_text())) == ["0", "1"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("sweep rof f=noisy.png --over lamb=0.1:1:3 -o p.html", "'lamb' is not a param; did you mean 'lam'"),
        ("sweep rof f=noisy.png --over lam=1:1:3 -o p.html", "the range is empty"),
        ("sweep rof f=noisy.png --over lam=0.1:1:0 -o p.html", "count must be a whole number"),
        ("sweep rof f=noisy.png --over lam=0:1:3 -o p.html", "list the values"),
        ("sweep rof f=noisy.png --over lam=0.1:1 -o p.html", "write LOW:HIGH:COUNT"),
        ("sweep rof f=noisy.png --over lam=1,-1 -o p.html", "not negative"),
        ("sweep rof f=noisy.png lam=1 --over lam=1,2 -o p.html", "a value and a range"),
        ("sweep rof f=noisy.png --over lam=1,2", "give -o FILE.html"),
        ("sweep rof f=noisy.png --over lam=1,2 -o p.png", "must be .html"),
        ("sweep rof f=noisy.png -o p.html", "needs --over"),
        ("sweep rof f=noisy.png --over lam=1,2 --target u=small.npy -o p.html", "24 x 32, but its reference is 5 x 6"),
        ("fit rof f=noisy.png --free lam", "either --target"),
        ("fit rof f=noisy.png --free f --target clean.png", "'f' is not a param"),
        ("fit rof f=noisy.png --free lam --target v=clean.png", "no result 'v'"),
        ("fit rof f=noisy.png lam=0 --free lam --target clean.png", "cannot start from 0"),
        ("fit rof f=noisy.png --free lam --noise f=much", "NAME=SIGMA or NAME=auto"),
        ("fit rof --each 'f=*.png' --free lam --target clean.png", "there are 2 and 1"),
    ],
)
def test_a_bad_call_gets_one_message_before_any_solve(proxc, call, message, monkeypatch):
    np.save("small.npy", np.ones((5, 6)))
    monkeypatch.delattr(proxlang.Problem, "solve")
    done = proxc(call)
    assert (done.status, done.out, done.err.count("error:")) == (2, "", 1) and message in done.err


def test_a_fit_prints_the_line_to_run(proxc):
    done = proxc("fit rof --free lam f=noisy.png --target u=clean.png --threads 1")
    line = done.out.splitlines()[-1]
    assert done.status == 0 and done.err.startswith("lam=0.1: mean squared error")
    assert re.fullmatch(r"proxc run rof f=noisy.png lam=[\d.]+ --threads 1", line)
    assert proxc(line.removeprefix("proxc ") + " -o u.npy").status == 0
    assert np.mean((np.load("u.npy") - EDGE / 255) ** 2) == pytest.approx(
        float(re.search(r"error +(.*)", done.out)[1]), rel=0.02
    )


def test_a_fit_takes_pairs_of_files_or_noise_alone(proxc, noisy):
    for folder, pixels in (("in", noisy), ("true", EDGE)):
        Path(folder).mkdir()
        Image.fromarray(pixels).save(f"{folder}/a.png")
        Image.fromarray(pixels.T).save(f"{folder}/b.png")
    one, both, blind = (
        json.loads(proxc(f"fit rof {call} --free lam --json --threads 1").out)
        for call in ("f=noisy.png --target clean.png", "--each f=in --target u=true", "f=noisy.png --noise f=auto")
    )
    assert both["params"]["lam"] == pytest.approx(one["params"]["lam"], rel=0.1)
    assert blind["noise"]["f"] == pytest.approx(np.std(noisy - EDGE.astype(float)) / 255, rel=0.1)


HOSTILE = "</script><img src=x onerror=document.title=1>"


@pytest.mark.exhaustive
def test_the_page_works_in_a_browser(proxc):
    api, program = pytest.importorskip("playwright.sync_api"), shutil.which("chromium")
    if not program:
        pytest.skip("Chromium is not installed")
    Path("m.prox").write_text(
        f"# {HOSTILE}\ngrid z, y, x\ninput f[z, y, x]\nparam lam, pull\nvar u[z, y, x]\n"
        "minimize pull * sum((u - f)^2) + lam * sum(norm(grad(u)))"
    )
    np.save("<b>f.npy", np.random.default_rng(0).random((5, 12, 16)))
    assert proxc("sweep m.prox 'f=<b>f.npy' --over lam=0.01:1:3 --over pull=1,2 -o page.html --threads 1").status == 0
    with api.sync_playwright() as playwright:
        page, faults = playwright.chromium.launch(executable_path=program).new_page(offline=True), []
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("request", lambda request: request.url.startswith(("data:", "file:")) or faults.append(request.url))
        page.goto(Path("page.html").resolve().as_uri())
        before, after = (page.locator(".pane").nth(k).locator("img:visible") for k in (0, 1))

        page.get_by_role("button", name="+").click()
        zoomed = after.bounding_box()
        assert zoomed["width"] == pytest.approx(2 * page.locator(".pane").nth(1).bounding_box()["width"], abs=1)
        page.get_by_label("lam").first.fill("2")
        page.locator("input.param").nth(1).fill("0")
        page.locator("#slice").fill("4")

        assert [after.get_attribute(key) for key in ("data-run", "data-slice")] == ["2-0", "4"]
        assert before.get_attribute("data-slice") == "4" and after.bounding_box() == zoomed
        assert before.bounding_box()["width"] == pytest.approx(zoomed["width"], abs=1)
        assert page.locator("output").all_inner_texts() == ["1", "1", "4"]
        page.locator('tr[data-run="0-1"]').click()
        assert after.get_attribute("data-run") == "0-1"
        assert page.locator("svg:visible circle.chosen").get_attribute("data-point") == "0"
        assert HOSTILE in page.inner_text("body") and "<b>f.npy" in page.inner_text("body")
        assert (page.title(), faults) == ("m.prox", [])
