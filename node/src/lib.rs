pub mod settings;
pub mod table;
