# shellcheck shell=bash
# Completion for tier(1). Commands and settings are read from its help, so they cannot go stale.

# _tier_listed TIER [COMMAND]: the names that the help lists, indented by two spaces.
_tier_listed() {
    "$@" --help 2>/dev/null | sed -n 's/^  \([-a-z]\{1,\}\)  .*/\1/p'
}

_tier_pids() {
    local entry

    for entry in /proc/[0-9]*; do
        echo "${entry#/proc/}"
    done
}

_tier_tiered_pids() {
    grep -sx tier-control /proc/[0-9]*/task/*/comm | cut -d/ -f3
}

# The position of the program among the words of `tier run`, if the cursor has got that far.
_tier_program_position() {
    local at=2

    while ((at < COMP_CWORD)) && [[ ${COMP_WORDS[at]} == -* ]]; do
        if [[ ${COMP_WORDS[at]} == -- ]]; then
            echo $((at + 1))
            return
        elif [[ ${COMP_WORDS[at + 1]} == = ]]; then
            ((at += 3))
        elif [[ ${COMP_WORDS[at]} == --report ]]; then
            ((at += 1))
        else
            ((at += 2))
        fi
    done
    ((at > COMP_CWORD)) || [[ ${COMP_WORDS[at]} == -* ]] || echo "$at"
}

_tier() {
    local tier=${1/#\~/$HOME} word=$2 words='' program

    case $COMP_CWORD:${COMP_WORDS[1]}:$word in
    1:*) words="$(_tier_listed "$tier") --help --version" ;;
    *:run:*)
        program=$(_tier_program_position)
        if [[ -n $program ]] && declare -F _command_offset >/dev/null; then
            _command_offset "$program"
            return
        elif [[ $program == "$COMP_CWORD" ]]; then
            words=$(compgen -c -- "$word")
        elif [[ -z $program && $word == -* ]]; then
            words=$(_tier_listed "$tier" run)
        fi
        ;;
    *:stat:-*) words='--json --prometheus' ;;
    *:estimate:-*) words='--window --json' ;;
    *:get:-* | *:doctor:*) words=--json ;;
    2:estimate:*) words=$(_tier_pids) ;;
    2:stat:* | 2:top:* | 2:get:* | 2:set:* | 2:off:* | 2:on:*) words=$(_tier_tiered_pids) ;;
    *:get:*) words=$(_tier_listed "$tier" run | sed 's/^--//') ;;
    *:set:*)
        [[ $3 == = || ${COMP_WORDS[COMP_CWORD]} == = ]] ||
            words=$(_tier_listed "$tier" set | sed 's/$/=/')
        compopt -o nospace 2>/dev/null
        ;;
    esac
    mapfile -t COMPREPLY < <(compgen -W "$words" -- "$word")
}

complete -F _tier tier
