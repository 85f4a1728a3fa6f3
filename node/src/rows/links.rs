//! Edge lists: each row is a link, which adds the field `LABEL/TO` to the record of its key.
//!
//! A reader finds the links of one label by the prefix `LABEL/`, and takes the rest of each name as a key. So a key
//! may hold a slash, but a label may not: the links of `a/b` would pass for links of `a`.

use std::collections::HashMap;

use bytes::Bytes;
use freshbound_protocol::limits::VALUE_BYTES;

use super::header::{column_position, no_such_column};
use super::repeats::{Repeat, Repeats};
use super::{Content, ImportError, Row, at_line, excerpt};
use crate::settings::units::format_size;

const LABEL_END: char = '/';

/// Joins a key to a field's name for sorting. Both are UTF-8, which never has this byte.
const KEY_END: u8 = 0xff;

/// Labels after this many different ones are compared with those, but not with each other.
const MAX_LABELS_REMEMBERED: usize = 256;

/// What makes a file an edge list.
#[derive(Clone, Debug)]
pub struct LinkOptions {
    /// The column or member that holds the key linked to.
    pub column: String,
    pub label: Label,
}

#[derive(Clone, Debug)]
pub enum Label<Column = String> {
    Column(Column),
    Fixed(String),
}

impl Label {
    /// The same label for every link.
    pub fn fixed(label: &str) -> Result<Label, &'static str> {
        if label.trim().is_empty() || label.contains(LABEL_END) {
            return Err("expected a name with no slash in it, such as route");
        }
        Ok(Label::Fixed(label.to_owned()))
    }
}

/// A cell of a table, or a member of a JSON object.
pub(super) struct Cell<'a> {
    pub name: &'a str,
    pub text: &'a str,
    /// Whether the text is JSON other than a string, as it was spelt.
    pub is_json: bool,
}

impl Cell<'_> {
    /// The text, if it can be part of a field's name.
    fn as_name(&self, role: &str) -> Result<&str, String> {
        if self.text.trim().is_empty() {
            return Err(format!("the {role} column {} is empty", excerpt(self.name)));
        }
        if self.is_json && self.text.starts_with(['n', '{', '[']) {
            let (name, text) = (excerpt(self.name), excerpt(self.text));
            return Err(format!("the {role} {name} is {text}; it must be a number or some text"));
        }
        Ok(self.text)
    }

    /// What a delimiter at the end of a line leaves.
    fn is_void(&self) -> bool {
        self.name.is_empty() && self.text.trim().is_empty()
    }
}

/// Where in a row the parts of a link are.
#[derive(Clone, Debug)]
pub(super) struct LinkColumns {
    key: usize,
    link: usize,
    label: Label<usize>,
}

impl LinkColumns {
    pub fn find<'a>(
        names: impl Iterator<Item = &'a str> + Clone,
        key: usize,
        options: &LinkOptions,
    ) -> Result<LinkColumns, String> {
        let mut taken = vec![("--key", key)];
        let mut take = |flag, wanted: &str, hint: &str| {
            let position = column_position(names.clone(), flag, wanted)?
                .ok_or_else(|| format!("{flag}: {}{hint}", no_such_column(names.clone(), Some(wanted))))?;
            if let Some((other, _)) = taken.iter().find(|(_, column)| *column == position) {
                return Err(format!("{other} and {flag} name the same column, {}", excerpt(wanted)));
            }
            taken.push((flag, position));
            Ok(position)
        };
        let link = take("--link", &options.column, "")?;
        let label = match &options.label {
            Label::Column(name) => {
                Label::Column(take("--label", name, ". To give every link that label, use --fixed-label")?)
            }
            Label::Fixed(label) => Label::Fixed(label.clone()),
        };
        Ok(LinkColumns { key, link, label })
    }

    pub fn row(&self, key: Bytes, cells: &[Cell]) -> Result<Row, String> {
        let cell = |column: usize| cells.get(column).ok_or_else(|| format!("the row has no column {}", column + 1));
        let to = cell(self.link)?.as_name("link")?;
        let label = match &self.label {
            Label::Column(column) => cell(*column)?.as_name("label")?,
            Label::Fixed(label) => label,
        };
        if label.contains(LABEL_END) {
            return Err(format!("the label {} has a slash, which is what ends a label", excerpt(label)));
        }
        let others = cells.iter().enumerate().filter(|(column, cell)| !self.uses(*column) && !cell.is_void());
        let field = (format!("{label}{LABEL_END}{to}").into(), object(others.map(|(_, cell)| cell))?);
        Ok(Row { key, content: Content::MoreFields(vec![field]), ttl: None })
    }

    fn uses(&self, column: usize) -> bool {
        column == self.key || column == self.link || matches!(self.label, Label::Column(label) if label == column)
    }
}

fn object<'a>(cells: impl Iterator<Item = &'a Cell<'a>>) -> Result<Bytes, String> {
    let quote = |json: &mut Vec<u8>, text: &str| serde_json::to_writer(json, text).expect("a vector takes any text");
    let mut json = vec![b'{'];
    for (index, cell) in cells.enumerate() {
        // Checked before the text is copied, since escaping can make it six times as long.
        if (json.len() + cell.name.len() + cell.text.len()) as u64 > VALUE_BYTES.most {
            return Err(format!("the other columns are over the limit of {} a link", format_size(VALUE_BYTES.most)));
        }
        json.extend((index > 0).then_some(b','));
        quote(&mut json, cell.name);
        json.push(b':');
        if cell.is_json { json.extend(cell.text.as_bytes()) } else { quote(&mut json, cell.text) }
    }
    json.push(b'}');
    Ok(json.into())
}

/// Refuses a link that is there twice. Returns the number of links, and notes on what may not have been meant.
pub(super) fn check(
    rows: impl Iterator<Item = Result<(u64, Row), ImportError>>,
    options: &LinkOptions,
    mut on_row: impl FnMut(),
) -> Result<(u64, Vec<String>), ImportError> {
    let (mut links, mut padded, mut repeats) = (0, None, Repeats::new());
    let (mut labels, mut recased) = (HashMap::new(), None);
    for row in rows {
        let (line, Row { key, content, .. }) = row?;
        let Content::MoreFields(fields) = content else { unreachable!("an edge list only adds fields") };
        for (name, _) in fields {
            padded = padded.or_else(|| padding_note(line, &key, &name));
            recased = recased.or_else(|| letter_case_note(&mut labels, line, &name));
            repeats.add(&[&key[..], &[KEY_END], &name].concat(), line).map_err(ImportError::Scratch)?;
            links += 1;
        }
        on_row();
    }
    let Some(Repeat { key: link, first_line, line, count }) = repeats.finish().map_err(ImportError::Scratch)? else {
        return Ok((links, padded.into_iter().chain(recased).collect()));
    };
    let (key, name) = split_at_first(&link, KEY_END);
    let (key, name) = (excerpt(key), excerpt(name));
    let others = if count > 1 { format!("; {count} rows in all repeat a link") } else { String::new() };
    let hint = match options.label {
        Label::Column(_) => "",
        Label::Fixed(_) => ". If a column tells such rows apart, name it with --label",
    };
    Err(at_line(line, format!("the link {name} of the key {key} is repeated from line {first_line}{others}{hint}")))
}

fn padding_note(line: u64, key: &[u8], name: &[u8]) -> Option<String> {
    let (label, to) = split_at_first(name, LABEL_END as u8);
    let mut parts = [("key", key), ("link", to), ("label", label)].into_iter();
    let (role, text) = parts.find(|(_, text)| text.trim_ascii() != *text)?;
    Some(format!("line {line}: the {role} {} keeps the space around it", excerpt(text)))
}

/// `labels` has the first spelling and line of each label, by its lower case.
fn letter_case_note(labels: &mut HashMap<String, (String, u64)>, line: u64, name: &[u8]) -> Option<String> {
    let label = String::from_utf8_lossy(split_at_first(name, LABEL_END as u8).0);
    let folded = label.to_lowercase();
    if let Some((first, first_line)) = labels.get(&folded) {
        return (*first != label).then(|| {
            let (label, first) = (excerpt(&*label), excerpt(first));
            format!("line {line}: the label {label} is kept apart from {first} of line {first_line}")
        });
    }
    if labels.len() < MAX_LABELS_REMEMBERED {
        labels.insert(folded, (label.into_owned(), line));
    }
    None
}

fn split_at_first(bytes: &[u8], separator: u8) -> (&[u8], &[u8]) {
    let mut parts = bytes.splitn(2, |&byte| byte == separator);
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}
