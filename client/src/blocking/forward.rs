//! Declaring the methods of a wrapper, whose only field is the async type that has the same methods.

/// Methods that give what `$finish` makes of the async method's result. `@space` stands for a blocking space.
macro_rules! forward {
    ($inner:ident, $finish:path: $(
        fn $name:ident $(<$generic:ident>)? ($(@$space:ident,)? $($argument:ident: $type:ty),*) $(-> $output:ty)?
        $(where { $($bounds:tt)* })?;
    )*) => {$(
        #[doc = $crate::blocking::forward::see!($inner, $name)]
        #[inline]
        pub fn $name $(<$generic>)? (&self, $($space: &$crate::blocking::Space,)? $($argument: $type),*) $(-> $output)?
        $(where $($bounds)*)?
        {
            $finish(self.0.$name($(&$space.0,)? $($argument),*))
        }
    )*};
}

/// Methods that set an option of a builder.
macro_rules! options {
    ($inner:ident: $(fn $name:ident($($argument:ident: $type:ty),*);)*) => {$(
        #[doc = $crate::blocking::forward::see!($inner, $name)]
        #[inline]
        pub fn $name(self, $($argument: $type),*) -> Self {
            Self(self.0.$name($($argument),*))
        }
    )*};
}

macro_rules! read_options {
    ($inner:ident) => {
        $crate::blocking::forward::options! { $inner:
            fn max_staleness(bound: std::time::Duration);
            fn strong();
            fn allow_stale();
            fn at_least(receipt: $crate::Receipt);
            fn timeout(timeout: std::time::Duration);
        }
    };
}

macro_rules! see {
    ($inner:ident, $name:ident) => {
        concat!(
            "See the async [`",
            stringify!($inner),
            "::",
            stringify!($name),
            "`](crate::",
            stringify!($inner),
            "::",
            stringify!($name),
            ")."
        )
    };
}

pub(super) use {forward, options, read_options, see};
