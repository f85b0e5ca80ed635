"""The pictures of docs/gallery.md. Run `python -m scripts.gallery --help` in the project's folder."""
