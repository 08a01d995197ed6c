//! Errors that point at a line, in the manner of a compiler's.

use std::fmt;
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::place;

/// Characters of a long line that are quoted on each side of the fault.
const EXCERPT_REACH: usize = 100;

/// One mistake in a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    pub file: String,
    /// Counted from 1; absent when the file as a whole is at fault.
    pub line: Option<usize>,
    pub column: Option<usize>,
    pub message: String,
    pub help: Option<String>,
    /// The line with its secrets masked, and below it the marks under the fault.
    excerpt: Option<String>,
}

/// What is wrong, before it is known where.
#[derive(Debug)]
pub struct Complaint {
    pub message: String,
    pub help: Option<String>,
}

impl Complaint {
    pub fn new(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { message: message.into(), help: Some(help.into()) }
    }
}

impl fmt::Display for Complaint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.message))?;
        self.help.iter().try_for_each(|help| write!(f, "; {}", printable(help)))
    }
}

impl From<String> for Complaint {
    fn from(message: String) -> Self {
        Self { message, help: None }
    }
}

impl Problem {
    pub(crate) fn of_file(file: &Path, complaint: Complaint) -> Self {
        Self {
            file: file.display().to_string(),
            line: None,
            column: None,
            message: printable(&complaint.message),
            help: complaint.help.as_deref().map(printable),
            excerpt: None,
        }
    }

    pub(crate) fn at(file: &Path, text: &str, span: Range<usize>, complaint: Complaint) -> Self {
        let start = text.floor_char_boundary(span.start);
        let line_start = text[..start].rfind('\n').map_or(0, |newline| newline + 1);
        let line_end = text[start..].find('\n').map_or(text.len(), |newline| start + newline);
        let end = text.floor_char_boundary(span.end.clamp(start, line_end));
        let column = text[line_start..start].chars().count();
        let skipped = column.saturating_sub(EXCERPT_REACH);
        let quoted: String = mask_secrets(&text[line_start..line_end])
            .chars()
            .skip(skipped)
            .take(2 * EXCERPT_REACH)
            .map(|c| if c.is_control() { ' ' } else { c })
            .collect();
        let marks = "^".repeat(text[start..end].chars().count().clamp(1, EXCERPT_REACH));
        Self {
            line: Some(1 + text[..start].matches('\n').count()),
            column: Some(column + 1),
            excerpt: Some(format!("{quoted}\n{}{marks}", " ".repeat(column - skipped))),
            ..Self::of_file(file, complaint)
        }
    }

    /// A remark on what a TOML file says under `keys`, or on the nearest table that it has. In a
    /// list, a key picks the item that holds that text.
    pub fn at_key(file: &Path, text: &str, keys: &[&str], message: String) -> Self {
        match place::find(text, keys) {
            Some(span) => Self::at(file, text, span, message.into()),
            None => Self::of_file(file, message.into()),
        }
    }

    /// A remark on a whole line, counted from 1, of any text file.
    pub fn at_line(file: &Path, text: &str, line: usize, message: String) -> Self {
        let start: usize = text.split_inclusive('\n').take(line - 1).map(str::len).sum();
        let indent = text[start..].len() - text[start..].trim_start_matches([' ', '\t']).len();
        Self::at(file, text, start + indent..text.len(), message.into())
    }

    /// The place and the line, with the message beside the marks: one part of a larger report.
    pub fn label(&self) -> String {
        let joint = if self.excerpt.is_some() { " " } else { ": " };
        format!("{}{joint}{}", self.quotation(), self.message)
    }

    /// With its secrets masked.
    pub fn quoted_line(&self) -> Option<&str> {
        self.excerpt.as_ref()?.lines().next()
    }

    fn margin(&self) -> String {
        " ".repeat(self.line.map_or(0, |line| line.to_string().len()))
    }

    fn quotation(&self) -> String {
        let (margin, place) = (self.margin(), self.place());
        match self.line.zip(self.excerpt.as_ref().and_then(|excerpt| excerpt.split_once('\n'))) {
            Some((line, (quoted, marks))) => {
                format!("{margin}--> {place}\n{margin} |\n{line} | {quoted}\n{margin} | {marks}")
            }
            None => format!("{margin}--> {place}"),
        }
    }

    /// The problem on one line, without quoting the file: the form for logs.
    pub fn summary(&self) -> String {
        let help = self.help.as_ref().map(|help| format!(" ({help})")).unwrap_or_default();
        format!("{}: {}{help}", self.place(), self.message)
    }

    fn place(&self) -> String {
        match self.line.zip(self.column) {
            Some((line, column)) => format!("{}:{line}:{column}", self.file),
            None => self.file.clone(),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "error: {}\n{}", self.message, self.quotation())?;
        match &self.help {
            Some(help) => write!(f, "\n{} = help: {help}", self.margin()),
            None => Ok(()),
        }
    }
}

/// The mistakes that kept a config from loading; never empty.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problems(pub Vec<Problem>);

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n\n"))
    }
}

impl std::error::Error for Problems {}

/// Messages quote the user's words, which must not steer a terminal or flood a log.
fn printable(message: &str) -> String {
    message.chars().take(500).map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect()
}

/// Stars out the rest of the line from the first value that may be a key. The line may not
/// parse, so where that value ends cannot be known.
fn mask_secrets(line: &str) -> String {
    let secret = line.match_indices('=').map(|(at, _)| at).find(|&at| {
        let name = line[..at].trim_end_matches([' ', '\t', '"', '\'']).as_bytes();
        ["key", "keys", "password", "secret"].iter().any(|word| {
            name[name.len().saturating_sub(word.len())..].eq_ignore_ascii_case(word.as_bytes())
        })
    });
    let opens_value = |at: usize| !line[at + 1..].trim_start().starts_with(['{', '[']);
    let authentication = line
        .to_ascii_lowercase()
        .find("authentication")
        .and_then(|word| line[word..].find('=').map(|at| word + at).filter(|&at| opens_value(at)));
    match secret.into_iter().chain(authentication).min() {
        Some(at) => format!("{} {}", &line[..=at], "*".repeat(8)),
        None => line.to_owned(),
    }
}

/// Suggests the candidate nearest to a misspelt word, or else lists them all.
pub fn suggest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    let candidates: Vec<&str> = candidates.into_iter().collect();
    let nearest = candidates
        .iter()
        .map(|known| (strsim::damerau_levenshtein(&word, &known.to_lowercase()), *known))
        .filter(|(edits, known)| *edits <= known.len().div_ceil(3) || known.starts_with(&word))
        .min();
    match nearest {
        Some((_, known)) => format!("did you mean `{known}`?"),
        None => format!("expected one of `{}`", candidates.join("`, `")),
    }
}
