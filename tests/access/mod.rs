//! Nobody does more than their rule allows, and a rule or key that protects nothing is named.

mod actions;
mod jwt;
mod keys_and_rules;
mod warnings;
