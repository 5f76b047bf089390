"""Hooks of MkDocs that bring the READMEs and the experiments' scripts into the site.

Links are written to work in the repository. The site has `docs/` as its root, with the other
folders inside it, so links that enter or leave `docs/` lose one step.
"""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]


def on_files(files, config):
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    readmes = [ROOT / folder / "README.md" for folder in ("benchmarks", "experiments")]
    for path in [*readmes, *ROOT.glob("experiments/*.py")]:
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "index.md":
        return markdown.replace("](docs/", "](")
    markdown = markdown.replace("](../README.md", "](../index.md")
    if page.file.name == "index":  # the README of a folder
        return markdown.replace("](../docs/", "](../")
    return markdown.replace("](../", "](")
