use amphora_proto::{Name, NameKey, Result};

/// What calls take as a name: a [`Name`], or its URI form such as `"/world/chest/12"`.
pub trait IntoName {
    /// The name, or why the text is not one.
    fn into_name(self) -> Result<Name>;
}

impl IntoName for Name {
    fn into_name(self) -> Result<Name> {
        Ok(self)
    }
}

impl IntoName for &Name {
    fn into_name(self) -> Result<Name> {
        Ok(self.clone())
    }
}

impl IntoName for &str {
    fn into_name(self) -> Result<Name> {
        self.parse()
    }
}

impl IntoName for String {
    fn into_name(self) -> Result<Name> {
        self.parse()
    }
}

impl IntoName for &String {
    fn into_name(self) -> Result<Name> {
        self.parse()
    }
}

pub(crate) fn object_name(name: impl IntoName) -> Result<Name> {
    name.into_name()?.for_object()
}
