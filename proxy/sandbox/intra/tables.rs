//! What each of 42's lists can be filtered and sorted by.
//!
//! An item may have fields that start with `_`. They stand for what only 42 knows, and no reply has them.

use serde_json::Value;

pub struct Table {
    name: &'static str,
    /// A field that its real items have. Tests also make lists of bare items, which have no table.
    mark: &'static str,
    /// These serve `filter`, `range` and `sort`. `name=/pointer` is one that an item has elsewhere.
    columns: &'static str,
    /// These serve only `filter`. `name=?field` is true where the field is set, and `name=!field` where it is null.
    filters: &'static str,
}

const TABLES: [Table; 8] = [
    Table {
        name: "users",
        mark: "email",
        columns: "id created_at updated_at login email first_name last_name kind pool_year pool_month",
        filters: "staff? alumni? primary_campus_id=/_campus_id status=/_status",
    },
    Table {
        name: "locations",
        mark: "begin_at",
        columns: "id begin_at end_at host primary campus_id user_id=/user/id",
        filters: "active=!end_at inactive=?end_at end=?end_at future=/_future",
    },
    Table {
        name: "cursus_users",
        mark: "level",
        columns: "id created_at updated_at cursus_id level has_coalition begin_at end_at blackholed_at user_id=/user/id",
        filters: "end=?end_at campus_id=/_campus_id active=/_active future=/_future blackholed=/_blackholed",
    },
    Table {
        name: "coalitions_users",
        mark: "coalition_id",
        columns: "id created_at updated_at coalition_id user_id this_year_score=/score",
        filters: "",
    },
    Table {
        name: "projects_users",
        mark: "occurrence",
        columns: "id created_at updated_at status final_mark occurrence marked_at retriable_at user_id=/user/id project_id=/project/id",
        filters: "marked=?marked_at campus=/_campus_id cursus=/_cursus_id retriable=/_retriable",
    },
    Table {
        name: "teams",
        mark: "project_id",
        columns: "id created_at updated_at project_id name status final_mark locked_at closed_at",
        filters: "locked=?locked_at closed=?closed_at with_mark=?final_mark campus=/_campus_id primary_campus=/_campus_id cursus=/_cursus_id active_cursus=/_cursus_id",
    },
    Table {
        name: "scale_teams",
        mark: "scale_id",
        columns: "id created_at updated_at scale_id begin_at filled_at final_mark team_id=/team/id flag_id=/flag/id user_id=/_user_id",
        filters: "filled=?filled_at campus_id=/_campus_id cursus_id=/_cursus_id future=/_future",
    },
    Table {
        name: "events",
        mark: "kind",
        columns: "id created_at updated_at kind name location begin_at end_at",
        filters: "future=/_future remote=/_remote difficulty=/_difficulty",
    },
];

/// Where an item has a column's value.
pub enum Source {
    Field(String),
    Pointer(&'static str),
    IsSet(&'static str),
    IsNull(&'static str),
}

impl Source {
    pub fn of<'a>(&self, item: &'a Value) -> &'a Value {
        let truth = |holds| {
            if holds {
                &Value::Bool(true)
            } else {
                &Value::Bool(false)
            }
        };
        match self {
            Source::Field(field) => &item[field],
            Source::Pointer(pointer) => item.pointer(pointer).unwrap_or(&Value::Null),
            Source::IsSet(field) => truth(!item[field].is_null()),
            Source::IsNull(field) => truth(item[field].is_null()),
        }
    }
}

/// The columns of one list.
pub enum Columns<'a> {
    Of(&'static Table),
    /// Any field that one of these items has, or any at all if there are none.
    Like(Vec<&'a Value>),
}

impl<'a> Columns<'a> {
    pub fn at(path: &str, items: &[&'a Value]) -> Columns<'a> {
        let fits = |table: &&Table| {
            path.rsplit('/').next() == Some(table.name)
                && items
                    .last()
                    .is_none_or(|item| item.get(table.mark).is_some())
        };
        match TABLES.iter().find(fits) {
            Some(table) => Columns::Of(table),
            None => Columns::Like(items.to_vec()),
        }
    }

    /// For `range` and `sort`.
    pub fn column(&self, name: &str) -> Result<Source, String> {
        let source = match self {
            Columns::Of(table) => source_among(table.columns, name),
            Columns::Like(items) => {
                let is_known =
                    items.is_empty() || items.iter().any(|item| item.get(name).is_some());
                is_known.then(|| Source::Field(name.to_owned()))
            }
        };
        source.ok_or_else(|| format!("Unknown attribute {name}"))
    }

    pub fn filter(&self, name: &str) -> Result<Source, String> {
        if let Columns::Of(table) = self
            && let Some(source) = source_among(table.filters, name)
        {
            return Ok(source);
        }
        self.column(name)
    }
}

fn source_among(entries: &'static str, wanted: &str) -> Option<Source> {
    let (name, place) = entries
        .split_whitespace()
        .map(|entry| entry.split_once('=').unwrap_or((entry, "")))
        .find(|(name, _)| *name == wanted)?;
    Some(match place.split_at_checked(1) {
        None => Source::Field(name.to_owned()),
        Some(("?", field)) => Source::IsSet(field),
        Some(("!", field)) => Source::IsNull(field),
        Some(_) => Source::Pointer(place),
    })
}

/// The item as a reply has it.
pub fn shown(item: &Value) -> Value {
    let mut item = item.clone();
    if let Some(fields) = item.as_object_mut() {
        fields.retain(|name, _| !name.starts_with('_'));
    }
    item
}
