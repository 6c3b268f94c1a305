//! Makes the client and the server side of an interface from its trait. libtx has the documentation.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::{Error, FnArg, Ident, ItemTrait, Pat, Result, TraitItem, TraitItemFn, Type};

#[proc_macro_attribute]
pub fn interface(
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    let expanded =
        syn::parse::<syn::parse::Nothing>(options).and_then(|_| expand(syn::parse(item)?));
    expanded.unwrap_or_else(Error::into_compile_error).into()
}

fn expand(mut declared: ItemTrait) -> Result<TokenStream> {
    if !declared.generics.params.is_empty() {
        return Err(Error::new_spanned(&declared.generics, "an interface cannot be generic"));
    }
    let (mut stubs, mut arms) = (Vec::new(), Vec::new());
    for item in &mut declared.items {
        let TraitItem::Fn(method) = item else {
            return Err(Error::new_spanned(item, "an interface has only methods"));
        };
        let (stub, arm) = expand_method(&declared.ident, method)?;
        stubs.push(stub);
        arms.push(arm);
    }
    let ItemTrait { vis, ident, .. } = &declared;
    let (client, server) = (format_ident!("{ident}Client"), format_ident!("{ident}Server"));
    let client_doc = format!("Calls a server's [`{ident}`], under the default transaction.");
    let server_doc = format!("Has a guardian serve an implementation of [`{ident}`].");
    Ok(quote! {
        #declared

        #[doc = #client_doc]
        #[derive(Clone, Debug)]
        #[allow(dead_code)]
        #vis struct #client(::libtx::interface::Stub);

        #[allow(dead_code)]
        impl #client {
            /// Its calls go to `service`, or to the instance `service.NAME` that serves their key, here or
            /// on any peer. `service@PEER` names one peer's.
            #vis fn new(service: &str) -> Self {
                Self(::libtx::interface::Stub::new(service))
            }
        }

        impl #ident for #client {
            #(#stubs)*
        }

        #[doc = #server_doc]
        #[allow(dead_code)]
        #vis struct #server<T>(pub T);

        impl<T: #ident + Send + Sync + 'static> ::libtx::Dispatch for #server<T> {
            fn dispatch(
                &self,
                method: &str,
                arguments: &[u8],
            ) -> ::std::option::Option<::libtx::Result<::std::vec::Vec<u8>>> {
                match method {
                    #(#arms)*
                    _ => ::std::option::Option::None,
                }
            }
        }
    })
}

/// Returns the client's method, and the server's arm of a `match`. It takes `#[route]` out.
fn expand_method(
    interface: &Ident,
    method: &mut TraitItemFn,
) -> Result<(TokenStream, TokenStream)> {
    let signature = &mut method.sig;
    let takes_self =
        signature.receiver().is_some_and(|it| it.reference.is_some() && it.mutability.is_none());
    if !takes_self || signature.asyncness.is_some() || !signature.generics.params.is_empty() {
        let message = "a method of an interface takes `&self`, and is neither generic nor async";
        return Err(Error::new_spanned(signature, message));
    }
    let (mut names, mut received, mut passed, mut key) = (Vec::new(), Vec::new(), Vec::new(), None);
    for input in &mut signature.inputs {
        let FnArg::Typed(argument) = input else { continue };
        let Pat::Ident(pattern) = &*argument.pat else {
            return Err(Error::new_spanned(argument, "an argument of an interface needs a name"));
        };
        let name = pattern.ident.clone();
        for mark in argument.attrs.extract_if(.., |attribute| attribute.path().is_ident("route")) {
            if key
                .replace(quote!(::std::option::Option::Some(::libtx::Route::key(&#name))))
                .is_some()
            {
                return Err(Error::new_spanned(mark, "a call is routed by one argument"));
            }
        }
        match &*argument.ty {
            Type::Reference(reference) if reference.mutability.is_some() => {
                return Err(Error::new_spanned(
                    reference,
                    "arguments are copied: return the new value",
                ));
            }
            Type::Reference(reference) => {
                let borrowed = &reference.elem;
                received.push(quote!(<#borrowed as ::std::borrow::ToOwned>::Owned));
                passed.push(quote!(&#name));
            }
            owned => {
                received.push(quote!(#owned));
                passed.push(quote!(#name));
            }
        }
        names.push(name);
    }
    let (ident, key) = (&signature.ident, key.unwrap_or(quote!(::std::option::Option::None)));
    let full_name = format!("{interface}::{ident}");
    let stub = quote! {
        #signature {
            self.0.call(#full_name, #key, &(#(#names,)*))
        }
    };
    let arm = quote! {
        #full_name => ::std::option::Option::Some(::libtx::interface::handle(
            method,
            arguments,
            |(#(#names,)*): (#(#received,)*)| #interface::#ident(&self.0, #(#passed),*),
        )),
    };
    Ok((stub, arm))
}
