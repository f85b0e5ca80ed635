"""A reader of the page, who knows where a dot is only from the screen, and uses the real mouse and keys."""

import csv
import io

import numpy as np
from PIL import Image
from scipy import ndimage

BLUE, ORANGE, GREEN, RED = (31, 119, 180), (255, 127, 14), (44, 160, 44), (214, 39, 40)  # the first classes


class Reader:
    """Each action returns once the page has answered it."""

    def __init__(self, window, frame=None):
        self.window, self.frame = window, frame or window.main_frame
        self.mouse = window.mouse
        self.wait()

    def __getitem__(self, selector):
        return self.frame.locator(selector)

    def wait(self):
        self.frame.wait_for_selector('#map[aria-busy="false"]')

    def texts(self, selector):
        return self[f"{selector} >> visible=true"].all_text_contents()

    def fields(self, card):
        return dict(zip(self.texts(f"{card} dt"), self.texts(f"{card} dd"), strict=True))

    def counts(self):
        return dict(zip(self.texts("#selection .name"), self.texts("#selection .count"), strict=True))

    def click(self, target):
        self[target].click() if isinstance(target, str) else self.mouse.click(*target)
        self.wait()

    def press(self, *keys):
        for key in keys:
            self.window.keyboard.press(key)
            self.wait()

    def search(self, query):
        self.type_into("#search", query)

    def type_into(self, box, text):
        self[box].click(click_count=3)
        self.window.keyboard.type(text)
        self.wait()

    def sort_by(self, name):
        self["#sort"].select_option(label=name)
        self.wait()

    def slide(self, key, slider="#slider"):
        self[slider].focus()
        self.press(key)

    def copy(self):
        """Return what a paste gives after a click on the button that copies."""
        self.click("#copy")
        box = self.window.evaluate_handle(
            "document.body.appendChild(Object.assign(document.createElement('input'), {style: 'position: fixed'}))"
        ).as_element()
        box.press("ControlOrMeta+v")
        return box.evaluate("box => (box.remove(), box.value)")

    def color_by(self, name):
        self["#color"].select_option(label=name)
        self.wait()

    def drag(self, *corners, button="left"):
        self.mouse.move(*corners[0])
        self.mouse.down(button=button)
        for corner in corners[1:]:
            self.mouse.move(*corner, steps=2)
        self.mouse.up(button=button)
        self.wait()

    def lasso_around(self, *places, key="Shift"):
        (left, top), (right, bottom) = np.min(places, axis=0) - 25, np.max(places, axis=0) + 25
        self.window.keyboard.down(key)
        self.drag((left, bottom), (left, top), (right, top), (right, bottom))  # the top may be under a button
        self.window.keyboard.up(key)

    def download(self):
        with self.window.expect_download() as download:
            self["#download"].click()
        with open(download.value.path(), encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    def spots(self, *colors, pane="#map"):
        """Return for each colour the window's pixel at the centre of each patch of it, from left to right."""
        box = self[pane].bounding_box()
        bare = ".names, #tools, .notes, .status, .ring, #tooltip { visibility: hidden }"
        picture = Image.open(io.BytesIO(self.window.screenshot(clip=box, style=bare, scale="css")))
        ink = 255 - np.asarray(picture.convert("RGB"), dtype=int)
        found = []
        for color in colors:
            full = 255 - np.array(color)
            mask = (abs(ink - 0.93 * full) <= 0.09 * full + 6).all(
                axis=2
            )  # a dot lets a little white through
            patches, count = ndimage.label(ndimage.binary_erosion(mask, np.ones((2, 2))))
            centres = ndimage.center_of_mass(mask, patches, range(1, count + 1))
            found.append(sorted((box["x"] + x, box["y"] + y) for y, x in centres))
        return found
