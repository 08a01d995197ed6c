//! Lines, and the words and signs on them.

use std::ops::Range;

use crate::problem::Complaint;

const SIGNS: [&str; 20] = [
    "->", "==", "!=", "<=", ">=", "<", ">", "=", "(", ")", "[", "]", "{", "}", ",", "+", "-", "*",
    "%", "&",
];
const MAX_TOKENS: usize = 100_000;

/// A mistake, and where in the file it is.
pub type Parsed<T> = Result<T, (Range<usize>, Complaint)>;

#[derive(Clone, Copy)]
pub struct Token<'a> {
    pub text: &'a str,
    start: usize,
}

impl Token<'_> {
    pub fn span(self) -> Range<usize> {
        self.start..self.start + self.text.len()
    }

    pub fn reject<T>(self, complaint: impl Into<Complaint>) -> Parsed<T> {
        Err((self.span(), complaint.into()))
    }

    pub fn check<T>(self, outcome: Result<T, Complaint>) -> Parsed<T> {
        outcome.or_else(|complaint| self.reject(complaint))
    }

    pub fn is_name(self) -> bool {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
        self.text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
            && self.text.chars().all(is_plain)
    }
}

pub struct Line<'a> {
    pub number: usize,
    pub indent: &'a str,
    tokens: Vec<Token<'a>>,
}

/// A place on a line.
#[derive(Clone, Copy)]
pub struct Cursor<'l, 'a> {
    rest: &'l [Token<'a>],
    end: usize,
}

/// Those that say anything.
pub fn lines(text: &str) -> Parsed<Vec<Line<'_>>> {
    let (mut lines, mut offset) = (Vec::new(), 0);
    for (number, whole) in (1..).zip(text.split_inclusive('\n')) {
        let code = whole.split('#').next().unwrap_or_default().trim_end();
        // As in Python, a block may be opened with a colon.
        let code = code
            .strip_suffix(':')
            .filter(|it| !it.ends_with(':') || it.ends_with("::"))
            .unwrap_or(code);
        let (mut tokens, mut rest) = (Vec::new(), code.trim_start());
        let indent = &code[..code.len() - rest.len()];
        while let Some(first) = rest.chars().next() {
            let start = offset + code.len() - rest.len();
            let token = Token { text: &rest[..token_len(rest).unwrap_or(first.len_utf8())], start };
            if token_len(rest).is_none() {
                return token.reject(format!("`{}` has no meaning here", token.text));
            } else if tokens.len() == MAX_TOKENS {
                return token.reject(format!("a line has at most {MAX_TOKENS} words"));
            }
            tokens.push(token);
            rest = rest[token.text.len()..].trim_start();
        }
        lines.extend((!tokens.is_empty()).then_some(Line { number, indent, tokens }));
        offset += whole.len();
    }
    Ok(lines)
}

fn token_len(text: &str) -> Option<usize> {
    if let Some(sign) = SIGNS.iter().find(|sign| text.starts_with(**sign)) {
        return Some(sign.len());
    } else if let Some(quoted) = text.strip_prefix('"') {
        return Some(quoted.find('"')? + 2);
    }
    let (bytes, is_name) = (text.as_bytes(), text.starts_with(|c: char| c.is_ascii_alphabetic()));
    let belongs = |at: &usize| match bytes[*at] {
        b'-' => is_name && bytes.get(at + 1).is_some_and(u8::is_ascii_alphanumeric),
        byte => byte.is_ascii_alphanumeric() || b"_.:/".contains(&byte),
    };
    Some((0..bytes.len()).take_while(belongs).count()).filter(|&length| length > 0)
}

impl<'a> Line<'a> {
    pub fn first(&self) -> Token<'a> {
        self.tokens[0]
    }

    pub fn cursor(&self) -> Cursor<'_, 'a> {
        Cursor { rest: &self.tokens, end: self.tokens[self.tokens.len() - 1].span().end }
    }
}

impl<'a> Cursor<'_, 'a> {
    /// At the end of the line, its text is empty.
    pub fn peek(&self) -> Token<'a> {
        self.rest.first().copied().unwrap_or(Token { text: "", start: self.end })
    }

    pub fn eat(&mut self, text: &str) -> bool {
        let is_next = self.peek().text == text;
        self.rest = &self.rest[usize::from(is_next)..];
        is_next
    }

    pub fn expected<T>(&self, what: &str) -> Parsed<T> {
        match self.peek() {
            token if token.text.is_empty() => {
                token.reject(format!("the line ends where {what} should be"))
            }
            token => token.reject(format!("expected {what}, not `{}`", token.text)),
        }
    }

    pub fn expect(&mut self, text: &str) -> Parsed<()> {
        if self.eat(text) { Ok(()) } else { self.expected(&format!("`{text}`")) }
    }

    /// The next token, which must not be a sign.
    pub fn word(&mut self, what: &str) -> Parsed<Token<'a>> {
        match self.rest.split_first().filter(|(token, _)| !SIGNS.contains(&token.text)) {
            Some((&token, rest)) => {
                self.rest = rest;
                Ok(token)
            }
            None => self.expected(what),
        }
    }

    pub fn name(&mut self, what: &str) -> Parsed<Token<'a>> {
        if self.peek().is_name() { self.word(what) } else { self.expected(what) }
    }

    /// One or more, with commas between.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn is_at_end(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn end(&self) -> Parsed<()> {
        if self.is_at_end() { Ok(()) } else { self.expected("the end of the line") }
    }
}
