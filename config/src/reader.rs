//! Walks a parsed TOML document, noting every mistake with its place and reading on.
//!
//! A reading method that returns `None` has already noted why.

use std::cell::RefCell;
use std::fmt::Display;
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

pub use crate::problem::{Complaint, suggest};
use crate::problem::{Problem, Problems};

const MAX_PROBLEMS: usize = 20;
const MAX_NAME_LEN: usize = 64;
const DURATIONS: RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(86_400);

/// Gives the real location of a file that a config names.
pub type Locate<'a> = &'a dyn Fn(&Path) -> PathBuf;

pub struct Document<'a> {
    path: &'a Path,
    text: &'a str,
    locate: Locate<'a>,
    problems: RefCell<Vec<Problem>>,
}

impl<'a> Document<'a> {
    pub fn text_of(path: &Path) -> Result<String, Problems> {
        crate::read_text(path).map_err(|error| {
            Problems(vec![Problem::of_file(path, format!("cannot read the file: {error}").into())])
        })
    }

    pub fn read<T>(
        path: &'a Path,
        text: &'a str,
        locate: Locate<'a>,
        read: impl FnOnce(Value<'_>) -> Option<T>,
    ) -> Result<T, Problems> {
        let root = DeTable::parse(text).map_err(|error| {
            let span = error.span().unwrap_or_default();
            let mut nearby =
                text[text.floor_char_boundary(span.start.saturating_sub(3))..].chars().take(8);
            let pasted = nearby.any(|c| "\u{a0}\u{200b}“”‘’".contains(c));
            let help =
                pasted.then(|| "there is a no-break space or a curly quote here; retype it".into());
            let complaint = Complaint { message: error.message().to_owned(), help };
            Problems(vec![Problem::at(path, text, span, complaint)])
        })?;
        let root = Spanned::new(0..0, DeValue::Table(root.into_inner()));
        let document = Self { path, text, locate, problems: RefCell::default() };
        let result = read(Value { document: &document, inner: &root, key: "", key_span: (0, 0) });
        let mut problems = document.problems.into_inner();
        problems.sort_by(|a, b| (&a.file, a.line, a.column).cmp(&(&b.file, b.line, b.column)));
        result.filter(|_| problems.is_empty()).ok_or(Problems(problems))
    }

    fn note(&self, problem: impl FnOnce() -> Problem) {
        let mut problems = self.problems.borrow_mut();
        if problems.len() < MAX_PROBLEMS {
            problems.push(problem());
        }
    }
}

/// A value, and the key that it stands under.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    document: &'a Document<'a>,
    inner: &'a Spanned<DeValue<'a>>,
    pub key: &'a str,
    key_span: (usize, usize),
}

impl<'a> Value<'a> {
    pub fn reject<T>(self, complaint: impl Into<Complaint>) -> Option<T> {
        self.reject_at(self.inner.span(), complaint.into())
    }

    pub fn reject_key<T>(self, complaint: impl Into<Complaint>) -> Option<T> {
        self.reject_at(self.key_span.0..self.key_span.1, complaint.into())
    }

    /// Notes a problem in a file that this value names.
    pub fn reject_elsewhere<T>(self, problem: impl FnOnce() -> Problem) -> Option<T> {
        self.document.note(problem);
        None
    }

    fn reject_at<T>(self, span: Range<usize>, complaint: Complaint) -> Option<T> {
        self.reject_elsewhere(|| {
            Problem::at(self.document.path, self.document.text, span, complaint)
        })
    }

    /// Whether enough is wrong that looking for more would only waste time.
    pub fn gave_up(self) -> bool {
        self.document.problems.borrow().len() >= MAX_PROBLEMS
    }

    fn wrong_type<T>(self, expected: &str) -> Option<T> {
        let found = self.inner.get_ref().type_str();
        let article = if found.starts_with(['a', 'i']) { "an" } else { "a" };
        self.reject(format!("`{}` must be {expected}, not {article} {found}", self.key))
    }

    pub fn is_table(self) -> bool {
        self.inner.get_ref().is_table()
    }

    pub fn string(self) -> Option<&'a str> {
        self.inner.get_ref().as_str().or_else(|| self.wrong_type("a string in quotes"))
    }

    pub fn boolean(self) -> Option<bool> {
        self.inner.get_ref().as_bool().or_else(|| self.wrong_type("true or false"))
    }

    pub fn integer<T>(self, range: RangeInclusive<T>) -> Option<T>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        self.inner.get_ref().as_integer().or_else(|| self.wrong_type("a number"))?;
        self.peek_integer().and_then(|n| T::try_from(n).ok()).filter(|n| range.contains(n)).or_else(
            || {
                self.reject(format!(
                    "`{}` must be from {} to {}",
                    self.key,
                    range.start(),
                    range.end()
                ))
            },
        )
    }

    /// Whole or not.
    pub fn positive_number(self) -> Option<f64> {
        let fraction = || self.inner.get_ref().as_float()?.as_str().parse().ok();
        let number = self.peek_integer().map(|whole| whole as f64).or_else(fraction);
        match number.or_else(|| self.wrong_type("a number"))? {
            number @ 1e-6..=1e12 => Some(number),
            _ => self.reject(format!("`{}` must be from 0.000001 to 10^12", self.key)),
        }
    }

    /// Reads a string, and makes something of it.
    pub fn parse<T>(self, parse: impl FnOnce(&'a str) -> Result<T, Complaint>) -> Option<T> {
        parse(self.string()?.trim()).map_or_else(|complaint| self.reject(complaint), Some)
    }

    /// Where the file that it names is, and its text.
    pub fn file(self) -> Option<(PathBuf, String)> {
        let path = (self.document.locate)(Path::new(self.string()?));
        match crate::read_text(&path) {
            Ok(text) => Some((path, text)),
            Err(error) => self.reject(format!("cannot read {}: {error}", path.display())),
        }
    }

    /// Makes something of the key that this value stands under.
    pub fn parse_key<T>(self, parse: impl FnOnce(&'a str) -> Result<T, Complaint>) -> Option<T> {
        parse(self.key).map_or_else(|complaint| self.reject_key(complaint), Some)
    }

    /// Whether this table sets `key` to true; notes nothing, so it can look ahead.
    pub fn has_flag(self, key: &str) -> bool {
        self.inner.get_ref().as_table().into_iter().flatten().any(|(name, value)| {
            name.get_ref().eq_ignore_ascii_case(key) && value.get_ref().as_bool() == Some(true)
        })
    }

    /// Notes nothing, so it can look ahead.
    pub fn peek_integer(self) -> Option<i64> {
        let number = self.inner.get_ref().as_integer()?;
        i64::from_str_radix(number.as_str(), number.radix()).ok()
    }

    /// Rejects words that other routers know and we do not, with more than "unknown".
    pub fn refuse(self, words: &[&str], why: &str) -> Option<Self> {
        let text = self.string()?.trim();
        if words.iter().any(|word| word.eq_ignore_ascii_case(text)) {
            self.reject(why.to_owned())
        } else {
            Some(self)
        }
    }

    /// A duration that packets carry in 16 bits of seconds.
    pub fn whole_seconds(self) -> Option<Duration> {
        let duration = self.duration()?;
        if duration.subsec_nanos() > 0 || duration.as_secs() > u16::MAX.into() {
            return self.reject(format!("`{}` must be whole seconds, up to 65535", self.key));
        }
        Some(duration)
    }

    pub fn duration(self) -> Option<Duration> {
        if let Some(number) = self.inner.get_ref().as_integer() {
            let help = format!("write \"{}s\" for seconds", number.as_str());
            return self.reject(Complaint::new(format!("`{}` needs a unit", self.key), help));
        }
        self.parse(|text| match humantime::parse_duration(&text.to_lowercase()) {
            Ok(duration) if DURATIONS.contains(&duration) => Ok(duration),
            Ok(_) => Err(format!("`{}` must be from 10ms to 24h", self.key).into()),
            Err(_) => Err(Complaint::new(
                format!("`{text}` is not a duration"),
                "write it like \"500ms\", \"30s\" or \"2m\"",
            )),
        })
    }

    pub fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Option<T> {
        self.parse(|text| {
            let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
            chosen.map(|(_, value)| *value).ok_or_else(|| {
                let help = suggest(text, choices.iter().map(|(name, _)| *name));
                Complaint::new(format!("unknown {} `{text}`", self.key), help)
            })
        })
    }

    /// The items of an array; anything else is a list of one.
    pub fn items(self) -> impl Iterator<Item = Value<'a>> {
        let items: &[_] = match self.inner.get_ref() {
            DeValue::Array(items) => items,
            _ => std::slice::from_ref(self.inner),
        };
        items.iter().map(move |inner| Self { inner, ..self }).take_while(|item| !item.gave_up())
    }

    /// Like [`Self::items`], where an empty array can only be a mistake.
    pub fn some_items(self) -> impl Iterator<Item = Value<'a>> {
        if self.inner.get_ref().as_array().is_some_and(|items| items.is_empty()) {
            self.reject::<()>(Complaint::new(format!("`{}` is empty", self.key), "remove it"));
        }
        self.items()
    }

    /// The entries of a table whose keys the user chooses.
    pub fn entries(self) -> impl Iterator<Item = Value<'a>> {
        let table = self.inner.get_ref().as_table().or_else(|| self.wrong_type("a table"));
        table.into_iter().flatten().map(move |(key, inner)| Self {
            inner,
            key: key.get_ref(),
            key_span: (key.span().start, key.span().end),
            ..self
        })
    }

    /// This value's key, as the name of an instance or a policy.
    pub fn name(self) -> Option<&'a str> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
        if (1..=MAX_NAME_LEN).contains(&self.key.len()) && self.key.chars().all(allowed) {
            return Some(self.key);
        }
        self.reject_key(Complaint::new(
            format!("`{}` cannot be a name", self.key),
            format!("use up to {MAX_NAME_LEN} letters, digits, `-` and `_`"),
        ))
    }

    /// A table with these keys and no others.
    pub fn table(self, known: &[&str]) -> Option<Table<'a>> {
        let mut entries: Vec<Value<'a>> = Vec::new();
        for entry in self.entries().take_while(|entry| !entry.gave_up()) {
            if !known.iter().any(|key| key.eq_ignore_ascii_case(entry.key)) {
                let help = match entry.key.parse::<u32>() {
                    Ok(_) => "a name with a dot in it needs quotes, as in \"eth0.100\"".to_owned(),
                    Err(_) => suggest(entry.key, known.iter().copied()),
                };
                entry
                    .reject_key::<()>(Complaint::new(format!("unknown key `{}`", entry.key), help));
            } else if entries.iter().any(|seen| seen.key.eq_ignore_ascii_case(entry.key)) {
                entry.reject_key::<()>(format!("`{}` is given twice", entry.key));
            } else {
                entries.push(entry);
            }
        }
        self.is_table().then_some(Table { whole: self, entries })
    }
}

pub struct Table<'a> {
    pub whole: Value<'a>,
    entries: Vec<Value<'a>>,
}

impl<'a> Table<'a> {
    pub fn get(&self, key: &str) -> Option<Value<'a>> {
        self.entries.iter().find(|entry| entry.key.eq_ignore_ascii_case(key)).copied()
    }

    /// Reads a key if it is there.
    pub fn read<T>(&self, key: &str, read: impl FnOnce(Value<'a>) -> Option<T>) -> Option<T> {
        self.get(key).and_then(read)
    }

    pub fn require(&self, key: &str) -> Option<Value<'a>> {
        self.get(key).or_else(|| self.whole.reject(format!("`{key}` is missing")))
    }

    pub fn flag(&self, key: &str) -> bool {
        self.read(key, Value::boolean).unwrap_or(false)
    }

    /// The entries of the table under `key`, if it is there.
    pub fn entries_of(&self, key: &str) -> impl Iterator<Item = Value<'a>> + use<'a> {
        self.get(key).into_iter().flat_map(Value::entries)
    }

    /// The items of the list under `key`, if it is there.
    pub fn items_of(&self, key: &str) -> impl Iterator<Item = Value<'a>> + use<'a> {
        self.get(key).into_iter().flat_map(Value::items)
    }
}
