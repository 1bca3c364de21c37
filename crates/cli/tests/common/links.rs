//! A link checker for the manual.

use std::fs;
use std::path::Path;

/// Returns the anchors that GitHub generates for the headings of the Markdown file `page`.
fn list_anchors(page: &Path) -> Vec<String> {
    let to_anchor = |heading: &str| {
        let title = heading
            .trim_start_matches(['#', ' '])
            .to_lowercase()
            .replace(' ', "-");
        title.replace(
            |character: char| !character.is_alphanumeric() && !"-_".contains(character),
            "",
        )
    };
    let text = fs::read_to_string(page).unwrap();
    text.lines()
        .filter(|line| line.starts_with('#'))
        .map(to_anchor)
        .collect()
}

/// Asserts that the target of every relative link in `root`/README.md and `root`/docs exists.
pub(crate) fn assert_links_resolve(root: &Path) {
    let pages = fs::read_dir(root.join("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    let mut link_count = 0;
    for page in pages.chain([root.join("README.md")]) {
        let text = fs::read_to_string(&page).unwrap();
        let links = text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.clone()
            } else {
                page.with_file_name(file)
            };
            let resolves = target.exists()
                && (anchor.is_empty() || list_anchors(&target).contains(&anchor.into()));
            assert!(resolves, "{} has the broken link {link}", page.display());
            link_count += 1;
        }
    }
    assert!(link_count > 100, "found only {link_count} links");
}
