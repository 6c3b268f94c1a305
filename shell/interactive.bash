# shellcheck shell=bash
# What a person at a terminal gets besides: the prompt, the warning before exit, and --auto.
#
# shellcheck disable=SC2154 # commands.bash, the builtin and the helper assign those variables.
# shellcheck disable=SC2016 # Bash expands the prompts later.

# Brings the shell's settings in line with what is open.
function __txsh_adapt {
    if [[ $__txsh_mapped && ! $__txsh_told ]]; then
        __txsh_told=1
        __txsh_say "this shell is now in a user namespace: sudo needs a new shell, started outside it"
    fi
    local name
    for name in commit abort; do
        if [[ -v BASH_ALIASES[$name] && $__txsh_shadowed != *$name* ]]; then
            __txsh_shadowed+=$name
            __txsh_say "\`$name\` is an alias of yours: type \`\\$name\` to end a transaction"
        fi
    done
    # The hook comes last, after whatever composes PS1. The user's own stay at their indices.
    if [[ ${PROMPT_COMMAND[*]} != *__txsh_prompt* ]]; then
        PROMPT_COMMAND[1000]=__txsh_prompt
    fi
    local explicit=''
    ((__txsh_depth > 0)) && [[ ! $__txsh_implicit ]] && explicit=1
    __txsh_shelter_history "$explicit"
    __txsh_must_warn=''
    [[ $explicit && ! $__txsh_warned ]] && __txsh_must_warn=1
    # With jobs, bash's own `exit` has to see that it is run twice in a row.
    if [[ $__txsh_must_warn || ($__txsh_auto && ! $explicit && ! $__txsh_jobs) ]]; then
        __txsh_guard_exit 1
    else
        __txsh_guard_exit ''
    fi
    return 0
}

# History is no part of the work. Written inside, it would be lost with an abort, and another
# shell's would refuse the commit.
function __txsh_shelter_history {
    if [[ $1 && $HISTFILE == /* && $HISTFILE != /proc/self/fd/* && ${HISTFILE@a} != *r* ]]; then
        HISTFILE=$__txsh_outside$HISTFILE
    elif [[ ! $1 && $__txsh_outside && $HISTFILE == "$__txsh_outside"/* ]]; then
        HISTFILE=${HISTFILE#"$__txsh_outside"}
    fi
}

# shellcheck disable=SC2317 # The user calls these functions.
function __txsh_guard_exit {
    if [[ $1 && ! $__txsh_guards ]]; then
        # In POSIX mode no function can stand for `exit`, and one of the user's own is left alone.
        [[ -o posix ]] && return
        [[ $(builtin declare -F exit logout) ]] && return
        __txsh_guards=1
        function exit { __txsh_leave "$?" exit "$@"; }
        function logout { __txsh_leave "$?" logout "$@"; }
    elif [[ ! $1 && $__txsh_guards ]]; then
        __txsh_guards=''
        builtin unset -f exit logout
    fi
}

function __txsh_leave {
    (($# > 2)) || set -- "$1" "$2" "$1"
    __txsh_may_leave "$3" || return
    builtin "${@:2}"
}

function __txsh_may_leave {
    { local -; set +aeux; } 2>/dev/null
    __txsh_owns || return 0
    __txsh_conclude_line "$1" || return
    __txsh_owns || return 0
    __txsh_warn
    return 1
}

function __txsh_warn {
    __txsh_warned=1 __txsh_warned_at=''
    __txsh_say "transaction $TXSH_ID is open: \`commit\` it, or exit again to abort it"
    __txsh_adapt
}

# A warning holds only for the next command. With jobs it lasts, or it would alternate with bash's
# own for ever.
function __txsh_expire_warning {
    [[ $__txsh_warned ]] || return 0
    local number='\#'
    number=${number@P}
    if [[ ${__txsh_warned_at:=$number} != "$number" && ! $(__txsh_list_jobs) ]]; then
        __txsh_warned='' __txsh_eof=''
    fi
}

function __txsh_prompt {
    __txsh_compose_prompt "$?"
    # This is one of the options that `local -` puts back, so it is set out here.
    if [[ ${__txsh_must_warn-} && ! -v IGNOREEOF ]]; then
        IGNOREEOF=1 __txsh_ignores_eof=1
    elif [[ ! ${__txsh_must_warn-} && ${__txsh_ignores_eof-} ]]; then
        builtin unset IGNOREEOF __txsh_ignores_eof
    fi
}

function __txsh_compose_prompt {
    { local -; set +aeux; } 2>/dev/null
    __txsh_conclude_line "$1" || :
    if [[ $__txsh_eof && ! $__txsh_warned ]] && __txsh_owns; then
        __txsh_warn
    fi
    __txsh_expire_warning
    if [[ $__txsh_auto ]]; then
        __txsh_prepare_line
    elif ! __txsh_owns; then
        TXSH_PROMPT=''
    elif ! __txsh_ask status; then
        TXSH_PROMPT="(txn $__txsh_depth: aborted) "
    fi
    if builtin shopt -q promptvars; then
        [[ $PS1 == *TXSH_PROMPT* ]] || PS1='${TXSH_PROMPT-}'$PS1
    else
        PS1=$TXSH_PROMPT${PS1/"$__txsh_shown"/}
        __txsh_shown=$TXSH_PROMPT
    fi
}

# Has the next command line begin a transaction, and the next prompt end it before the user's own
# hooks run.
function __txsh_prepare_line {
    builtin shopt -s promptvars
    [[ $PS0 == *__txsh_before_line* ]] || PS0+='${__txsh_before_line-}'
    if [[ ${PROMPT_COMMAND[0]} != __txsh_after_line* ]]; then
        PROMPT_COMMAND[0]=$'__txsh_after_line\n'${PROMPT_COMMAND[0]//$'__txsh_after_line\n'/}
    fi
    __txsh_jobs=$(__txsh_list_jobs)
    __txsh_connect && __txsh_ask arm && return
    PS0=${PS0//'${__txsh_before_line-}'/}
    if __txsh_owns; then
        TXSH_PROMPT="(txn $__txsh_depth: aborted) "
    else
        TXSH_PROMPT='(txn off) '
    fi
}

function __txsh_after_line {
    { local status=$? -; set +aeux; } 2>/dev/null
    __txsh_conclude_line "$status" || :
    return "$status"
}

# Ends the transaction of a command line by its status, unless that would end a job.
function __txsh_conclude_line {
    [[ $__txsh_implicit ]] || return 0
    local job IFS=$'\n'
    for job in $(__txsh_list_jobs); do
        if [[ $IFS$__txsh_jobs$IFS != *"$IFS$job$IFS"* ]]; then
            __txsh_warned='' __txsh_eof=''
            __txsh_ask hold
            return
        fi
    done
    __txsh_ask settle "$1"
}

function __txsh_list_jobs {
    builtin jobs -pr
    builtin jobs -ps
}
