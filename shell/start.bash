# shellcheck shell=bash
# The txsh program has bash read this in place of a start-up file, which is then read from here.
# It has restored the variables that it used for that, and set $__txsh_entry to say which one.
#
# shellcheck disable=SC2154 # The program assigns those variables.

exec {__txsh_descriptor}<&-
if [[ $__txsh_auto && ( $- != *i* || $- == *c* ) ]]; then
    __txsh_say "--auto is for command lines that are typed: in a script, use begin and commit"
    exit 2
fi
if [[ $__txsh_entry == environment && ! -o posix ]]; then
    eval "__txsh_file=\"${BASH_ENV-}\""
elif [[ $__txsh_entry == rcfile && -o posix ]]; then
    eval "__txsh_file=\"${ENV-}\""
elif [[ $__txsh_entry == rcfile ]]; then
    __txsh_file=${__txsh_rcfile-~/.bashrc}
fi
[[ $__txsh_options != *a* ]] || set -a
if [[ -e ${__txsh_file-} ]]; then
    [[ $__txsh_file == */* ]] || __txsh_file=./$__txsh_file
    # shellcheck source=/dev/null
    . "$__txsh_file"
fi
if [[ $__txsh_auto ]]; then
    PROMPT_COMMAND[1000]=__txsh_prompt
fi
if [[ $__txsh_entry == prompt ]]; then
    eval "${PROMPT_COMMAND[0]-}"
    [[ ! $__txsh_auto ]] || __txsh_prompt
fi
unset __txsh_descriptor __txsh_entry __txsh_file __txsh_rcfile
if [[ $__txsh_options == *x* ]]; then
    unset __txsh_options
    set -x
else
    unset __txsh_options
fi
