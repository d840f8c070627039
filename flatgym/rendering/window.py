"""A window that shows images."""

import time

from PIL import Image

from flatgym.core.errors import FlatgymError

_FRAME_SECONDS = 1 / 20  # the simulator is far quicker than the eye


class Window:
    def __init__(self) -> None:
        instead = "use render_mode 'rgb_array' or 'ansi'"
        try:
            import tkinter
        except ImportError:
            raise FlatgymError(f"render_mode 'human' needs Python's tkinter; install it, or {instead}") from None
        try:
            self._root = tkinter.Tk(className="flatgym")
        except tkinter.TclError as error:
            raise FlatgymError(f"render_mode 'human' needs a display ({error}); {instead}") from None
        self._root.title("flatgym")
        self._root.protocol("WM_DELETE_WINDOW", self._root.withdraw)  # closing it must not stop the program
        self._label = tkinter.Label(self._root, borderwidth=0)
        self._label.pack()
        self._shown_at = 0.0

    def show(self, image: Image.Image) -> None:
        from PIL import ImageTk

        if self._root.state() != "withdrawn":
            time.sleep(max(self._shown_at + _FRAME_SECONDS - time.monotonic(), 0))
            self._photo = ImageTk.PhotoImage(image, master=self._root)  # Tk keeps no reference of its own
            self._label.configure(image=self._photo)
            self._shown_at = time.monotonic()
        self._root.update()

    def close(self) -> None:
        self._root.destroy()
