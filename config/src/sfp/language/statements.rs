//! Blocks, assignments and what a policy returns.

use super::tokens::{Cursor, Line, Parsed, Token};
use super::{MAX_DEPTH, MAX_STATEMENTS, Parser, refuse_block, refuse_reserved, take_block};
use crate::problem::{Complaint, suggest};
use crate::sfp::{Condition, Expression, Header, Statement, Step};

const MAX_VARIABLES: usize = 64;

impl<'a> Parser<'a> {
    pub(super) fn block(
        &mut self,
        opener: Token<'a>,
        mut lines: &[Line<'a>],
        depth: usize,
    ) -> Parsed<Vec<Statement>> {
        let Some(indent) = lines.first().map(|line| line.indent) else {
            return opener.reject(format!("nothing is indented under this `{}`", opener.text));
        };
        if depth == MAX_DEPTH {
            return opener.reject(format!("blocks nest at most {MAX_DEPTH} deep"));
        }
        let (mut block, mut is_if_open) = (Vec::<Statement>::new(), false);
        while let Some((line, body)) = take_block(&mut lines) {
            let (mut cursor, first) = (line.cursor(), line.first());
            self.statements += 1;
            if line.indent != indent {
                let help = "indent the lines of a block alike, with spaces or with tabs";
                return first
                    .reject(Complaint::new("this line is indented like no block before it", help));
            } else if self.statements > MAX_STATEMENTS {
                let help = "put long lists in a table";
                return first.reject(Complaint::new(
                    format!("a policy has at most {MAX_STATEMENTS} statements"),
                    help,
                ));
            }
            cursor.word("a statement")?;
            if let "if" | "elif" | "else" = first.text {
                let is_last = first.text == "else" && !cursor.eat("if");
                let condition = if is_last {
                    Condition::All(Vec::new())
                } else {
                    self.condition(&mut cursor, 0)?
                };
                cursor.end()?;
                let branch = (condition, self.block(first, body, depth + 1)?);
                match block.last_mut().map(|last| &mut last.step) {
                    _ if first.text == "if" => {
                        block.push(Statement { line: line.number, step: Step::If(vec![branch]) })
                    }
                    Some(Step::If(branches)) if is_if_open => branches.push(branch),
                    _ => return first.reject(format!("this `{}` follows no `if`", first.text)),
                }
                is_if_open = !is_last;
                continue;
            }
            let step = if first.text == "return" {
                self.action(&mut cursor)?
            } else {
                self.assignment(first, &mut cursor)?
            };
            cursor.end().and_then(|()| refuse_block(body))?;
            block.push(Statement { line: line.number, step });
            is_if_open = false;
        }
        Ok(block)
    }

    fn assignment(&mut self, name: Token<'a>, cursor: &mut Cursor<'_, 'a>) -> Parsed<Step> {
        if !name.is_name() || !cursor.eat("=") {
            let help = "a statement is `if CONDITION`, `return ACTION` or `NAME = VALUE`";
            return name
                .reject(Complaint::new(format!("`{}` starts no statement", name.text), help));
        }
        refuse_reserved(name)?;
        let (value, count) = (self.value(cursor, 0)?, self.variables.len());
        if self.names.contains_key(name.text) {
            return name
                .reject(format!("`{}` is the name of a class, a host or a peer", name.text));
        }
        match *self.variables.entry(name.text).or_insert(count) {
            MAX_VARIABLES.. => {
                name.reject(format!("a policy has at most {MAX_VARIABLES} variables"))
            }
            variable => Ok(Step::Assign(variable, value)),
        }
    }

    fn action(&mut self, cursor: &mut Cursor<'_, 'a>) -> Parsed<Step> {
        let action = cursor.word("an action")?;
        let step = match action.text {
            "drop" => return Ok(Step::Drop),
            "route" => return Ok(Step::Route),
            "federate" if cursor.is_at_end() => {
                let peers = Vec::from_iter(
                    (0..self.program.exits.len()).filter(|&it| self.program.exits[it].is_peer),
                );
                let none = || {
                    action.reject(Complaint::new(
                        "no peer is declared",
                        "add a line such as `peer b at s1:2`",
                    ))
                };
                return if peers.is_empty() { none() } else { Ok(Step::Federate(peers)) };
            }
            "federate" => cursor
                .expect("(")
                .and_then(|()| cursor.list(|it| self.peer(it)))
                .map(Step::Federate)?,
            "output" => {
                cursor.expect("(").and_then(|()| self.value(cursor, 0)).map(Step::Output)?
            }
            "shortest_path" => {
                cursor.expect("(")?;
                let first = self.target(cursor)?;
                match cursor.eat(",") {
                    true => Step::ShortestPath(first, self.target(cursor)?),
                    false => Step::ShortestPath(Expression::Constant(None), first),
                }
            }
            other => {
                let help = suggest(other, ["drop", "route", "output", "shortest_path", "federate"]);
                return action.reject(Complaint::new(format!("unknown action `{other}`"), help));
            }
        };
        cursor.expect(")").map(|()| step)
    }

    /// `dst` stands for the host that has it.
    fn target(&mut self, cursor: &mut Cursor<'_, 'a>) -> Parsed<Expression> {
        match cursor.eat("dst") {
            true => Ok(Expression::Lookup(0, Expression::Header(Header::Dst).into())),
            false => self.value(cursor, 0),
        }
    }

    fn peer(&self, cursor: &mut Cursor<'_, 'a>) -> Parsed<usize> {
        let token = cursor.name("a peer")?;
        let peers = || {
            self.program.exits.iter().map(|exit| exit.is_peer.then(|| self.program.name(exit.name)))
        };
        peers().position(|name| name == Some(token.text)).map_or_else(
            || {
                token.reject(Complaint::new(
                    format!("unknown peer `{}`", token.text),
                    suggest(token.text, peers().flatten()),
                ))
            },
            Ok,
        )
    }
}
