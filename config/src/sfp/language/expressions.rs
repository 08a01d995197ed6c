//! Conditions and values.

use super::tokens::{Cursor, Parsed};
use super::{MAX_DEPTH, Parser};
use crate::problem::{Complaint, suggest};
use crate::sfp::{Condition, Expression, Header, Operator, Ranges, ranges};

/// From the loosest binding to the tightest.
const OPERATORS: [&[(&str, Operator)]; 3] = [
    &[("&", Operator::And)],
    &[("+", Operator::Add), ("-", Operator::Subtract)],
    &[("*", Operator::Multiply), ("/", Operator::Divide), ("%", Operator::Remainder)],
];

fn deeper(cursor: &Cursor<'_, '_>, depth: usize) -> Parsed<usize> {
    match depth < MAX_DEPTH {
        true => Ok(depth + 1),
        false => {
            cursor.peek().reject(format!("brackets and operators nest at most {MAX_DEPTH} deep"))
        }
    }
}

impl<'a> Parser<'a> {
    pub(super) fn condition(
        &mut self,
        cursor: &mut Cursor<'_, 'a>,
        depth: usize,
    ) -> Parsed<Condition> {
        let mut alternatives = Vec::new();
        while alternatives.is_empty() || cursor.eat("or") {
            let mut parts = Vec::new();
            while parts.is_empty() || cursor.eat("and") {
                parts.push(self.part(cursor, depth)?);
            }
            alternatives.push(Condition::All(parts));
        }
        Ok(Condition::Any(alternatives))
    }

    fn part(&mut self, cursor: &mut Cursor<'_, 'a>, depth: usize) -> Parsed<Condition> {
        let (depth, mut bracketed) = (deeper(cursor, depth)?, *cursor);
        if cursor.eat("not") {
            return Ok(Condition::Not(self.part(cursor, depth)?.into()));
        }
        // A bracket may open a value or a condition. The reading that gets further has the mistake.
        self.test(cursor, depth).or_else(|first| {
            if !bracketed.eat("(") {
                return Err(first);
            }
            *cursor = bracketed;
            let inner =
                self.condition(cursor, depth).and_then(|inner| cursor.expect(")").map(|()| inner));
            inner.map_err(|second| if second.0.start >= first.0.start { second } else { first })
        })
    }

    fn test(&mut self, cursor: &mut Cursor<'_, 'a>, depth: usize) -> Parsed<Condition> {
        let left = self.key(cursor, depth)?;
        let is_address = matches!(left, Expression::Header(header) if header.is_address());
        let sign = cursor.peek();
        let (is_negated, condition) = if cursor.eat("not") || sign.text == "in" {
            cursor.expect("in")?;
            (sign.text == "not", Condition::Within(left.clone(), self.set(cursor, &left)?))
        } else if !["==", "!=", "<", "<=", ">", ">="].into_iter().any(|it| cursor.eat(it)) {
            return cursor.expected("a comparison such as `==`, `<` or `in`");
        } else if is_address && !matches!(sign.text, "==" | "!=") {
            return sign.reject("an address is tested with `==`, `!=` or `in`".to_owned());
        } else if is_address {
            (sign.text == "!=", Condition::Within(left.clone(), self.item(cursor, &left)?))
        } else {
            (sign.text == "!=", comparison(left, sign.text, self.value(cursor, depth)?))
        };
        Ok(if is_negated { Condition::Not(condition.into()) } else { condition })
    }

    fn set(&mut self, cursor: &mut Cursor<'_, 'a>, of: &Expression) -> Parsed<Ranges> {
        if !cursor.eat("{") {
            return self.item(cursor, of);
        }
        let items = cursor.list(|cursor| self.item(cursor, of))?;
        cursor.expect("}")?;
        Ok(items.iter().flat_map(|item| item.parts()).copied().collect())
    }

    fn item(&mut self, cursor: &mut Cursor<'_, 'a>, of: &Expression) -> Parsed<Ranges> {
        let token = cursor.peek();
        match of {
            Expression::Header(header) => {
                token.check(ranges::literal_of(*header, cursor.word("a value")?.text))
            }
            _ if token.text.contains("..") => {
                match token.check(ranges::literal(cursor.word("a range")?.text))? {
                    (ranges, false) => Ok(ranges),
                    (_, true) => token
                        .reject("only `src` and `dst` can be compared with addresses".to_owned()),
                }
            }
            _ => match self.operand(cursor, MAX_DEPTH - 1)? {
                Expression::Constant(Some(value)) => {
                    Ok(Ranges::between(value.into(), value.into()))
                }
                _ => token.reject("a set holds only numbers, ranges and names".to_owned()),
            },
        }
    }

    /// A value, or an address of the packet.
    fn key(&mut self, cursor: &mut Cursor<'_, 'a>, depth: usize) -> Parsed<Expression> {
        match [Header::Dst, Header::Src].into_iter().find(|header| cursor.eat(header.name())) {
            Some(header) => Ok(Expression::Header(header)),
            None => self.value(cursor, depth),
        }
    }

    pub(super) fn value(
        &mut self,
        cursor: &mut Cursor<'_, 'a>,
        depth: usize,
    ) -> Parsed<Expression> {
        self.operation(cursor, depth, &OPERATORS)
    }

    fn operation(
        &mut self,
        cursor: &mut Cursor<'_, 'a>,
        mut depth: usize,
        levels: &[&[(&str, Operator)]],
    ) -> Parsed<Expression> {
        let Some((own, tighter)) = levels.split_first() else { return self.operand(cursor, depth) };
        let mut left = self.operation(cursor, depth, tighter)?;
        while let Some(&(_, operator)) = own.iter().find(|(sign, _)| cursor.eat(sign)) {
            depth = deeper(cursor, depth)?;
            left = Expression::Binary(
                operator,
                [left, self.operation(cursor, depth, tighter)?].into(),
            );
        }
        Ok(left)
    }

    fn operand(&mut self, cursor: &mut Cursor<'_, 'a>, depth: usize) -> Parsed<Expression> {
        let depth = deeper(cursor, depth)?;
        if cursor.eat("(") {
            return self.value(cursor, depth).and_then(|inner| cursor.expect(")").map(|()| inner));
        }
        let token = cursor.word("a value")?;
        if cursor.eat("[") {
            let Some(&(table, kind)) = self.tables.get(token.text) else {
                let help = suggest(token.text, self.tables.keys().copied());
                return token
                    .reject(Complaint::new(format!("unknown table `{}`", token.text), help));
            };
            let (at, key) = (cursor.peek(), self.key(cursor, depth)?);
            return match kind {
                Some(wanted)
                    if wanted != matches!(key, Expression::Header(it) if it.is_address()) =>
                {
                    at.reject(format!(
                        "the keys of `{}` are {}addresses",
                        token.text,
                        if wanted { "" } else { "not " }
                    ))
                }
                _ => cursor.expect("]").map(|()| Expression::Lookup(table, key.into())),
            };
        }
        match Header::named(token.text) {
            Some(header) if header.is_address() => token.reject(Complaint::new(
                "an address cannot be a value",
                "test it with `in`, or look it up in a table",
            )),
            Some(header) => Ok(Expression::Header(header)),
            None if let Some(&variable) = self.variables.get(token.text) => {
                Ok(Expression::Variable(variable))
            }
            None if token.is_name()
                && !self.names.contains_key(token.text)
                && !ranges::is_protocol(token.text) =>
            {
                let known = self.variables.keys().chain(self.names.keys().take(100)).copied();
                let help = suggest(token.text, known.chain(Header::ALL.map(Header::name)));
                token.reject(Complaint::new(format!("unknown name `{}`", token.text), help))
            }
            None => self.constant(token).map(|value| Expression::Constant(Some(value))),
        }
    }
}

/// `!=` is given as `==`. With a constant it is a range, which needs no exploring.
fn comparison(left: Expression, sign: &str, right: Expression) -> Condition {
    let (operator, pair) = match sign {
        "<" => (Operator::Less, [left, right]),
        "<=" => (Operator::AtMost, [left, right]),
        ">" => (Operator::Less, [right, left]),
        ">=" => (Operator::AtMost, [right, left]),
        _ => (Operator::Equal, [left, right]),
    };
    let (gap, most) = (u128::from(operator == Operator::Less), u128::from(u32::MAX));
    match (operator, pair) {
        (
            Operator::Equal,
            [Expression::Constant(Some(it)), other] | [other, Expression::Constant(Some(it))],
        ) => Condition::Within(other, Ranges::between(it.into(), it.into())),
        (_, [other, Expression::Constant(Some(it))]) if u128::from(it) <= most => {
            Condition::Within(
                other,
                u128::from(it)
                    .checked_sub(gap)
                    .map(|last| Ranges::between(0, last))
                    .unwrap_or_default(),
            )
        }
        (_, [Expression::Constant(Some(it)), other]) => {
            Condition::Within(other, Ranges::between(u128::from(it) + gap, most))
        }
        (_, pair) => {
            Condition::Within(Expression::Binary(operator, pair.into()), Ranges::between(1, 1))
        }
    }
}
