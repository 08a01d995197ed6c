//! The policy language: declarations of tables and of the network, and one block of statements.

mod declarations;
mod expressions;
mod statements;
mod tokens;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use self::tokens::{Line, Parsed, Token};
use super::{FIRST_NAME, Header, Lookup, Program, Ranges, ranges};
use crate::Problem;
use crate::problem::{Complaint, suggest};

const MAX_LEN: usize = 16 << 20;
/// Of blocks and of brackets, and of operators in one expression.
const MAX_DEPTH: usize = 32;
const MAX_STATEMENTS: usize = 10_000;
const KEYWORDS: &[&str] = &[
    "if",
    "elif",
    "else",
    "return",
    "and",
    "or",
    "not",
    "in",
    "default",
    "drop",
    "route",
    "output",
    "shortest_path",
    "federate",
];

#[derive(Default)]
struct Parser<'a> {
    program: Program,
    names: BTreeMap<&'a str, u64>,
    switches: BTreeMap<&'a str, usize>,
    ports: BTreeSet<(usize, u32)>,
    /// Each one's number, and whether its keys are addresses, if it has any.
    tables: BTreeMap<&'a str, (usize, Option<bool>)>,
    variables: BTreeMap<&'a str, usize>,
    /// The hosts' prefixes, as the rows of the first table.
    prefixes: Vec<(Token<'a>, Ranges, Option<u64>)>,
    statements: usize,
}

impl Program {
    /// `path` is only for the error to name.
    pub fn parse(path: &Path, text: &str) -> Result<Self, Box<Problem>> {
        if text.len() > MAX_LEN {
            return Err(Problem::of_file(
                path,
                format!("a policy has at most {} MiB", MAX_LEN >> 20).into(),
            )
            .into());
        }
        let lowercase = text.to_ascii_lowercase();
        let parsed = tokens::lines(&lowercase).and_then(|lines| Parser::default().parse(&lines));
        parsed.map_err(|(span, complaint)| Problem::at(path, text, span, complaint).into())
    }
}

/// Takes the first line off the front, with the lines that are indented under it.
fn take_block<'l, 'a>(lines: &mut &'l [Line<'a>]) -> Option<(&'l Line<'a>, &'l [Line<'a>])> {
    let head = lines.split_off_first()?;
    let is_under = |line: &&Line<'_>| {
        line.indent.len() > head.indent.len() && line.indent.starts_with(head.indent)
    };
    Some((head, lines.split_off(..lines.iter().take_while(is_under).count())?))
}

fn refuse_block(lines: &[Line<'_>]) -> Parsed<()> {
    lines.first().map_or(Ok(()), |line| {
        line.first().reject("this line is indented under one that opens no block".to_owned())
    })
}

impl<'a> Parser<'a> {
    fn parse(mut self, mut lines: &[Line<'a>]) -> Parsed<Program> {
        self.program.tables.push(Lookup::default());
        let mut policy = None;
        while let Some((head, body)) = take_block(&mut lines) {
            let mut cursor = head.cursor();
            let keyword = cursor.word("a declaration")?;
            match keyword.text {
                "policy" if policy.is_none() => policy = Some((keyword, body)),
                "policy" => return keyword.reject("there is a policy already".to_owned()),
                "table" => self.table(cursor.name("the table's name")?, body)?,
                "link" => self.link(&mut cursor).and_then(|()| refuse_block(body))?,
                "host" | "peer" => self
                    .exit(&mut cursor, keyword.text == "peer")
                    .and_then(|()| refuse_block(body))?,
                other => {
                    let help = suggest(other, ["policy", "table", "link", "host", "peer"]);
                    return keyword
                        .reject(Complaint::new(format!("unknown declaration `{other}`"), help));
                }
            }
            cursor.end()?;
        }
        self.program.tables[0].rows = declarations::sorted(std::mem::take(&mut self.prefixes))?;
        let missing = || {
            (
                0..0,
                Complaint::new(
                    "there is no policy",
                    "write `policy`, and indent its statements below",
                ),
            )
        };
        let (keyword, body) = policy.ok_or_else(missing)?;
        self.program.body = self.block(keyword, body, 0)?;
        self.program.variables = self.variables.len();
        Ok(self.program)
    }

    /// Gives a name its number.
    fn declare(&mut self, token: Token<'a>) -> Parsed<u64> {
        let name = token.text.trim_matches('"');
        if self.variables.contains_key(name) {
            return token.reject(format!("`{name}` is a variable"));
        }
        refuse_reserved(token)?;
        Ok(*self.names.entry(name).or_insert_with(|| {
            self.program.names.push(name.to_owned());
            FIRST_NAME + self.program.names.len() as u64 - 1
        }))
    }
}

fn refuse_reserved(token: Token<'_>) -> Parsed<()> {
    match KEYWORDS.contains(&token.text)
        || Header::named(token.text).is_some()
        || ranges::is_protocol(token.text)
    {
        true => token
            .reject(format!("`{}` is a word of the language, and cannot be a name", token.text)),
        false => Ok(()),
    }
}
