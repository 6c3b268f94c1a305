# shellcheck shell=bash
# begin, commit and abort. Until one is called, the shell is as it was. $__txsh_program is txn.
#
# shellcheck disable=SC2154 # The program and the helper assign what is not assigned here.
#
# The helper sets these with each answer:
#   __txsh_depth      how many transactions this shell has open
#   __txsh_implicit   not empty if the open one is a command line's, under --auto
#   __txsh_mapped     not empty once the shell is in a user namespace
#   __txsh_output     text for standard output
#   __txsh_landing    where the shell is now, if its directory has gone

function begin {
    { local options=$- status=0 -; set +aeux; } 2>/dev/null
    if __txsh_connect; then
        __txsh_warned='' __txsh_eof=''
        __txsh_ask begin "$@" || status=$?
    else
        status=125
    fi
    if ((status != 0)) && [[ $options != *e* ]]; then
        __txsh_halt_unless_tested "$status"
    fi
    return "$status"
}

# What follows a failed `begin` would change the real files, and its `commit` would end the parent.
function __txsh_halt_unless_tested {
    # Bash ignores -e in all that runs for a command whose status is tested.
    (trap - ERR; set -e; builtin false; builtin true)
    # shellcheck disable=SC2181 # A test of the subshell itself would have the same effect.
    (($? == 0)) && return
    if __txsh_is_typed_at; then
        __txsh_say "no transaction began, so the rest of the command line is not run"
        builtin kill -INT "$$"
        # Where a trap takes the signal, a failed expansion does the same.
        : "${__txsh_line?cancelled}"
    else
        __txsh_say "no transaction began, so the script ends here"
        builtin exit "$1"
    fi
}

function commit {
    { local -; set +aeux; } 2>/dev/null
    __txsh_end commit "$@"
}

function abort {
    { local -; set +aeux; } 2>/dev/null
    __txsh_end abort "$@"
}

function __txsh_say {
    builtin printf 'txn: %s\n' "$@" >&2
}

function __txsh_owns {
    [[ $__txsh_owner == "$BASHPID" ]] && ((__txsh_depth > 0))
}

function __txsh_is_typed_at {
    [[ $- == *i* && $- != *c* && $BASHPID == "$$" ]]
}

function __txsh_end {
    if [[ $2 == -h || $2 == --help ]]; then
        builtin printf 'Usage: %s\nEnds the innermost transaction that begin opened.\n' "$1"
    elif (($# > 1)); then
        __txsh_say "$1 takes no arguments: for other transactions there is \`txn $1\`"
        return 125
    elif __txsh_owns && [[ ! $__txsh_implicit ]]; then
        __txsh_ask "$1"
    elif ((__txsh_depth > 0)) && [[ ! $__txsh_implicit ]]; then
        __txsh_say "cannot $1 in a subshell or pipeline: only the shell that ran \`begin\` can"
        return 125
    else
        __txsh_say "cannot $1: this shell has not begun a transaction"
        return 125
    fi
}

# Makes sure that this very process has a helper, for the node that its variables name now.
function __txsh_connect {
    local shell=$BASHPID node=${TXN_HOME@Q}${XDG_STATE_HOME@Q}${HOME@Q} offer options=()
    __txsh_owns && return
    [[ $__txsh_owner == "$shell" && $__txsh_node == "$node" ]] && __txsh ping && return
    if ((BASH_VERSINFO[0] * 100 + BASH_VERSINFO[1] < 501)); then
        __txsh_say "transactions need bash 5.1 or later, and this is $BASH_VERSION"
        return 1
    fi
    __txsh_is_typed_at && options=(--interactive)
    offer=$(
        if builtin __txsh lend 2>/dev/null; then options+=(--mapped); fi
        "$__txsh_program" shell-helper "${options[@]}" "$shell" </dev/null
    ) || return
    builtin enable __txsh 2>/dev/null || builtin enable -f "${offer% *}" __txsh || return
    __txsh connect "${offer#* }" || return
    __txsh_owner=$shell __txsh_node=$node __txsh_depth=0 __txsh_implicit=''
}

function __txsh_ask {
    local status=0 depth=$__txsh_depth
    __txsh_output='' __txsh_landing=''
    __txsh "$@" || status=$?
    if ((status == 249)); then
        __txsh_say "the arguments of $1 are longer than 64 KiB"
        status=125
    elif ((status > 249)); then
        __txsh_bereaved "$1" "$status" "$depth" || status=$?
    fi
    [[ $__txsh_output ]] && builtin printf %s "$__txsh_output"
    [[ ! $__txsh_landing ]] || builtin cd -- "$__txsh_landing" || :
    # Bash remembers where it found programs, and an abort may have taken them away.
    case $1:$2:$status in
        commit::0 | settle:0:0) ;;
        abort:* | commit:* | settle:*) builtin hash -r 2>/dev/null || : ;;
    esac
    __txsh_is_typed_at && __txsh_adapt
    return "$status"
}

# The helper has died, which aborted all its transactions. The shell stays in their dead views
# until it has ended each one, so that what was meant for them cannot reach the real files.
function __txsh_bereaved {
    local request=$1 meanwhile=$(($2 == 251)) depth=$3 status=125 previous=$OLDPWD
    case $request in
        commit | abort | settle) __txsh_depth=$((depth - 1)) ;;
        begin) __txsh_depth=$depth ;;
        *) return 125 ;;
    esac
    if ((meanwhile && depth == 1)) && [[ $request == commit || $request == settle ]]; then
        __txsh_say "the shell's helper died during the commit: \`txn log\` shows whether it happened"
        status=76
    else
        __txsh_say "not committed: the shell's helper died, which aborted its transactions"
        [[ $request == abort ]] && status=0
    fi
    if ((__txsh_depth == 0)); then
        # shellcheck disable=SC2034 # It is for the user.
        __txsh_owner='' __txsh_implicit='' TXSH_ID=''
        __txsh retreat || __txsh_say "cannot leave the transaction: start a new shell"
    fi
    if ((meanwhile || __txsh_depth == 0)); then
        # Nothing can be written in /proc.
        builtin cd -- "$PWD" || builtin cd /proc || :
        OLDPWD=$previous
    fi
    return "$status"
}
