//! The settings file and the flags as one tree of text values that remember where they were written.
//!
//! Each part of the program asks a [`Table`] for its own keys. What nobody asked for is unknown,
//! so there is no second list of keys to keep in step.

use std::cell::RefCell;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use toml::de::{DeTable, DeValue};

use super::error::{nearest, quoted};
use super::{Error, parse, text};

/// One table of the settings. Clones share what has been asked of it.
#[derive(Clone, Default)]
pub(crate) struct Table(Rc<Contents>);

#[derive(Default)]
struct Contents {
    /// The keys that lead here, each followed by a dot.
    prefix: String,
    place: Place,
    entries: RefCell<Vec<(String, Node)>>,
    asked: RefCell<Vec<String>>,
}

#[derive(Clone)]
struct Node {
    place: Place,
    value: Value,
}

#[derive(Clone)]
enum Value {
    Text(String),
    List(Vec<Node>),
    Table(Table),
}

#[derive(Clone, Default)]
enum Place {
    #[default]
    Nowhere,
    Flag,
    Line(Rc<Path>, usize),
}

impl Table {
    /// Parses TOML. `path` names it in messages, and relative paths in it start from its folder.
    pub(crate) fn parse(path: &Path, text: &str) -> Result<Self, Error> {
        let line_ends = memchr::memchr_iter(b'\n', text.as_bytes()).collect();
        let document = Document { path: path.into(), line_ends };
        match DeTable::parse(text) {
            Ok(root) => document.table(root.get_ref(), String::new(), Place::Nowhere),
            Err(error) => {
                let line = document.line_of(error.span().map_or(0, |span| span.start));
                let written = quoted(text.lines().nth(line - 1).unwrap_or_default().trim());
                let remedy = r#"write each setting once, as key = "value" or key = ["one", "two"]"#;
                Err(Error::at_line(path, line, format!("{written}: {}; {remedy}", error.message().trim())))
            }
        }
    }

    /// Puts the values of a flag in place of what the file says.
    pub(super) fn set_flag(&self, key: &str, values: &[String]) {
        let node = |value| Node { place: Place::Flag, value };
        let value = match values {
            [] => return,
            [only] => Value::Text(only.clone()),
            several => Value::List(several.iter().cloned().map(Value::Text).map(node).collect()),
        };
        let mut entries = self.0.entries.borrow_mut();
        entries.retain(|(name, _)| name != key);
        entries.push((key.into(), node(value)));
    }

    pub(crate) fn value<T>(
        &self,
        key: &str,
        parser: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Error> {
        self.ask(key).map(|node| self.scalar(key, &node, &parser)).transpose()
    }

    pub(crate) fn required<T>(
        &self,
        key: &str,
        parser: impl Fn(&str) -> Result<T, String>,
    ) -> Result<T, Error> {
        self.value(key, &parser)?.ok_or_else(|| self.missing(key))
    }

    /// A list, of which a single value is the shortest form.
    pub(crate) fn list<T>(
        &self,
        key: &str,
        parser: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<Vec<T>>, Error> {
        let read = |node: Node| node.items().iter().map(|item| self.scalar(key, item, &parser)).collect();
        self.ask(key).map(read).transpose()
    }

    pub(crate) fn path(&self, key: &str) -> Result<Option<PathBuf>, Error> {
        Ok(self.value(key, parse::text)?.map(|path| self.locate(key, &path)))
    }

    pub(crate) fn paths(&self, key: &str) -> Result<Option<Vec<PathBuf>>, Error> {
        let paths = self.list(key, parse::text)?;
        Ok(paths.map(|paths| paths.iter().map(|path| self.locate(key, path)).collect()))
    }

    /// Where a path given for `key` leads: from the settings file's folder, if it was written there.
    pub(crate) fn locate(&self, key: &str, path: &str) -> PathBuf {
        if let Some((rest, home)) = path.strip_prefix("~/").zip(std::env::home_dir()) {
            return home.join(rest);
        }
        match self.find(key).map(|node| node.place) {
            Some(Place::Line(file, _)) => file.parent().unwrap_or(Path::new("")).join(path),
            _ => path.into(),
        }
    }

    /// The table `[key]`, empty if there is none.
    pub(crate) fn section(&self, key: &str) -> Result<Table, Error> {
        match self.ask(key).map(|node| node.value) {
            Some(Value::Table(table)) => Ok(table),
            Some(_) => Err(self.error(key, format!("write it as one section, under a line [{key}]"))),
            None => {
                let prefix = format!("{}{key}.", self.0.prefix);
                let table = Table(Rc::new(Contents { prefix, ..Contents::default() }));
                let node = Node { place: Place::Nowhere, value: Value::Table(table.clone()) };
                self.0.entries.borrow_mut().push((key.into(), node));
                Ok(table)
            }
        }
    }

    /// The tables `[[key]]`, in the order of the file.
    pub(crate) fn sections(&self, key: &str) -> Result<Vec<Table>, Error> {
        let table = |item: &Node| match &item.value {
            Value::Table(table) => Ok(table.clone()),
            _ => Err(self.error(key, format!("write each as a section, under a line [[{key}]]"))),
        };
        self.ask(key).map_or(Ok(Vec::new()), |node| node.items().iter().map(table).collect())
    }

    /// The keys that are written, for a table whose keys the operator chooses.
    pub(crate) fn keys(&self) -> Vec<String> {
        self.0.entries.borrow().iter().map(|(key, _)| key.clone()).collect()
    }

    /// `file:line` of the table's heading.
    pub(super) fn source(&self) -> String {
        match &self.0.place {
            Place::Line(file, line) => format!("{}:{line}", file.display()),
            Place::Nowhere | Place::Flag => String::new(),
        }
    }

    /// An error that points at `key`, or at this table if the key is not written.
    pub(crate) fn error(&self, key: &str, remedy: impl Display) -> Error {
        match self.find(key) {
            Some(node) => self.wrong(key, &node, remedy),
            None => self.at(&self.0.place, key, format!("is not set; {remedy}")),
        }
    }

    /// The error for a key that must be written and is not.
    pub(crate) fn missing(&self, key: &str) -> Error {
        let unasked: Vec<_> = self.keys().into_iter().filter(|key| !self.was_asked(key)).collect();
        match nearest(key, unasked.iter().map(String::as_str)) {
            Some(typo) => self.error(key, format!("is {typo} a misspelling of it?")),
            None => self.error(key, format!("add a line {key} = \"...\" to this section")),
        }
    }

    /// Refuses the first key that nobody asked for. Call it on the root, after all reading.
    pub(super) fn refuse_unknown_keys(&self) -> Result<(), Error> {
        self.refuse_unknown(&self.asked_keys())
    }

    /// The full name of every key that has been asked for, here and below.
    pub(super) fn asked_keys(&self) -> Vec<String> {
        let mut keys: Vec<_> = self.0.asked.borrow().iter().map(|key| self.0.prefix.clone() + key).collect();
        for (_, node) in self.0.entries.borrow().iter() {
            keys.extend(node.tables().flat_map(Table::asked_keys));
        }
        keys
    }

    fn refuse_unknown(&self, known: &[String]) -> Result<(), Error> {
        for (key, node) in self.0.entries.borrow().iter() {
            if !self.was_asked(key) {
                let remedy = self.remedy_for_unknown(key, known);
                return Err(self.at(&node.place, key, format!("is not a setting; {remedy}")));
            }
            node.tables().try_for_each(|table| table.refuse_unknown(known))?;
        }
        Ok(())
    }

    fn remedy_for_unknown(&self, key: &str, known: &[String]) -> String {
        let asked = self.0.asked.borrow();
        if known.iter().any(|name| name == key) {
            "move it above the first [section] line".into()
        } else if let Some(section) = known.iter().find_map(|name| name.strip_suffix(key)?.strip_suffix('.'))
        {
            format!("move it into the section [{section}]")
        } else if let Some(name) = nearest(key, asked.iter().map(String::as_str)) {
            format!("did you mean {}{name}?", self.0.prefix)
        } else {
            format!("the keys here are {}", asked.join(", "))
        }
    }

    fn was_asked(&self, key: &str) -> bool {
        self.0.asked.borrow().iter().any(|asked| asked == key)
    }

    fn ask(&self, key: &str) -> Option<Node> {
        if !self.was_asked(key) {
            self.0.asked.borrow_mut().push(key.into());
        }
        self.find(key)
    }

    fn find(&self, key: &str) -> Option<Node> {
        self.0.entries.borrow().iter().find(|(name, _)| name == key).map(|(_, node)| node.clone())
    }

    fn scalar<T>(
        &self,
        key: &str,
        node: &Node,
        parser: impl Fn(&str) -> Result<T, String>,
    ) -> Result<T, Error> {
        let parsed = match &node.value {
            Value::Text(text) if text.contains(char::REPLACEMENT_CHARACTER) => Err(text::SAVE_AS_UTF8.into()),
            Value::Text(text) => parser(text.trim()),
            Value::List(_) => Err("write a single value".into()),
            Value::Table(table) => Err(match table.keys().first() {
                Some(inner) => format!("write it as {key} = \"...\", and keys like {key}-{inner} beside it"),
                None => format!("write it as {key} = \"...\""),
            }),
        };
        parsed.map_err(|remedy| self.wrong(key, node, remedy))
    }

    fn wrong(&self, key: &str, node: &Node, remedy: impl Display) -> Error {
        let written = match &node.value {
            Value::Text(text) => quoted(text),
            Value::List(_) => "a list".into(),
            Value::Table(_) => "a section".into(),
        };
        self.at(&node.place, key, format!("is {written}; {remedy}"))
    }

    fn at(&self, place: &Place, key: &str, message: String) -> Error {
        let message = format!("{}{} {message}", self.0.prefix, key.escape_debug());
        match place {
            Place::Nowhere => Error::new(message),
            Place::Flag => Error::new(format!("--{message}")),
            Place::Line(file, line) => Error::at_line(file, *line, message),
        }
    }
}

impl Node {
    fn items(&self) -> &[Node] {
        match &self.value {
            Value::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    fn tables(&self) -> impl Iterator<Item = &Table> {
        self.items().iter().filter_map(|item| match &item.value {
            Value::Table(table) => Some(table),
            _ => None,
        })
    }
}

/// Turns the TOML parser's byte offsets into lines, and its typed values into text.
struct Document {
    path: Rc<Path>,
    line_ends: Vec<usize>,
}

impl Document {
    fn line_of(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|end| *end < offset) + 1
    }

    fn table(&self, parsed: &DeTable<'_>, prefix: String, place: Place) -> Result<Table, Error> {
        let table = Table(Rc::new(Contents { prefix, place, ..Contents::default() }));
        let mut in_file_order: Vec<_> = parsed.iter().collect();
        in_file_order.sort_by_key(|(key, _)| key.span().start);
        for (key, value) in in_file_order {
            let key = key.get_ref().to_ascii_lowercase().replace('_', "-");
            let node = self.node(value, &format!("{}{key}.", table.0.prefix))?;
            if table.find(&key).is_some() {
                return Err(table.at(&node.place, &key, "is set twice; keep one".into()));
            }
            table.0.entries.borrow_mut().push((key, node));
        }
        Ok(table)
    }

    fn node(&self, parsed: &toml::Spanned<DeValue<'_>>, prefix: &str) -> Result<Node, Error> {
        let place = Place::Line(self.path.clone(), self.line_of(parsed.span().start));
        let value = match parsed.get_ref() {
            DeValue::String(text) => Value::Text(text.to_string()),
            DeValue::Integer(number) => Value::Text(
                i128::from_str_radix(number.as_str(), number.radix())
                    .map_or_else(|_| number.to_string(), |number| number.to_string()),
            ),
            DeValue::Float(number) => Value::Text(number.to_string()),
            DeValue::Boolean(flag) => Value::Text(flag.to_string()),
            DeValue::Datetime(time) => Value::Text(time.to_string()),
            DeValue::Array(items) => {
                Value::List(items.iter().map(|item| self.node(item, prefix)).collect::<Result<_, _>>()?)
            }
            DeValue::Table(table) => Value::Table(self.table(table, prefix.into(), place.clone())?),
        };
        Ok(Node { place, value })
    }
}
