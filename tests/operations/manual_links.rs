//! The manual's relative links lead somewhere, and its index lists every page.

use std::fs;
use std::path::{Path, PathBuf};

const REPOSITORY: &str = env!("CARGO_MANIFEST_DIR");

fn pages_in(folder: &Path) -> Vec<PathBuf> {
    let mut pages = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            pages.extend(pages_in(&path));
        } else if path.extension().is_some_and(|extension| extension == "md") {
            pages.push(path);
        }
    }
    pages
}

/// A page's text without its fenced code blocks.
fn prose(page: &Path) -> String {
    let text = fs::read_to_string(page).unwrap_or_else(|error| panic!("{}: {error}", page.display()));
    text.split("```").step_by(2).collect()
}

/// The file and the anchor of each relative link on a page.
fn links(page: &Path) -> Vec<(PathBuf, Option<String>)> {
    let text = prose(page);
    let targets = text.split("](").skip(1).map(|rest| rest.split_once(')').unwrap().0);
    targets
        .filter(|target| !target.contains("://"))
        .map(|target| match target.split_once('#') {
            Some(("", anchor)) => (page.to_owned(), Some(anchor.to_owned())),
            Some((file, anchor)) => (page.with_file_name(file), Some(anchor.to_owned())),
            None => (page.with_file_name(target), None),
        })
        .collect()
}

/// The anchors that GitHub gives a page's headings.
fn anchors(page: &Path) -> Vec<String> {
    let text = prose(page);
    let headings = text.lines().filter(|line| line.starts_with('#'));
    headings
        .map(|heading| heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-"))
        .map(|anchor| anchor.replace(|c: char| !c.is_alphanumeric() && c != '-' && c != '_', ""))
        .collect()
}

#[test]
fn every_relative_link_leads_to_a_file_and_its_heading() {
    let repository = Path::new(REPOSITORY);
    let mut pages = pages_in(&repository.join("docs"));
    pages.extend(["README.md", "CONTRIBUTING.md"].map(|name| repository.join(name)));

    let mut broken = Vec::new();
    for page in pages {
        for (file, anchor) in links(&page) {
            if !file.exists() || anchor.as_ref().is_some_and(|anchor| !anchors(&file).contains(anchor)) {
                broken.push(format!("{}: {} {}", page.display(), file.display(), anchor.unwrap_or_default()));
            }
        }
    }

    assert!(broken.is_empty(), "broken links:\n{}", broken.join("\n"));
}

#[test]
fn the_index_lists_every_page() {
    let manual = Path::new(REPOSITORY).join("docs");
    let index = manual.join("README.md");
    let listed = Vec::from_iter(links(&index).into_iter().map(|(file, _)| file));

    let mut unlisted = pages_in(&manual);
    unlisted.retain(|page| *page != index && !listed.contains(page));

    assert!(unlisted.is_empty(), "missing from docs/README.md: {unlisted:?}");
}
