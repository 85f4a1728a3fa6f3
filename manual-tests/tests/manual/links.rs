//! Links within the repository. Those to other sites are not followed.

use std::fs;
use std::path::Path;

use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

use crate::pages::{self, repository};

fn links(page: &str) -> impl Iterator<Item = String> {
    Parser::new_ext(page, Options::ENABLE_TABLES).filter_map(|event| match event {
        Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => Some(dest_url.into_string()),
        _ => None,
    })
}

/// As GitHub makes them from the headings.
fn anchors(page: &str) -> Vec<String> {
    let (mut anchors, mut text) = (Vec::new(), String::new());
    for event in Parser::new(page) {
        match event {
            Event::Start(Tag::Heading { .. }) => text.clear(),
            Event::Text(words) | Event::Code(words) => text += &words.to_lowercase().replace(' ', "-"),
            Event::End(TagEnd::Heading(_)) => {
                anchors.push(text.chars().filter(|&c| c.is_alphanumeric() || "-_".contains(c)).collect());
            }
            _ => {}
        }
    }
    anchors
}

fn leads_somewhere(page: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { page.to_owned() } else { page.parent().unwrap().join(file) };
    match anchor {
        "" => target.exists(),
        _ => fs::read_to_string(target).is_ok_and(|text| anchors(&text).iter().any(|known| known == anchor)),
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut broken = Vec::new();
    for (page, text) in pages::all() {
        let is_broken = |link: &String| !link.contains("://") && !leads_somewhere(&repository().join(&page), link);
        broken.extend(links(&text).filter(is_broken).map(|link| format!("{page}: {link}")));
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_index_leads_to_every_page() {
    let index = fs::read_to_string(repository().join("docs/README.md")).unwrap();
    let is_listed = |page: &str| page == "README.md" || links(&index).any(|link| link == page);
    let pages = pages::all().into_iter().map(|(page, _)| page);
    let missing: Vec<_> = pages.filter(|page| page.strip_prefix("docs/").is_some_and(|it| !is_listed(it))).collect();
    assert!(missing.is_empty(), "{missing:?}");
}
