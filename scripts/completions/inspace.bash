# bash completion for inspace(1)
# shellcheck shell=bash disable=SC2154 # _init_completion sets cur, prev, words and cword

_inspace_offer() {
    mapfile -t COMPREPLY < <(compgen -W "$1" -- "$cur")
}

_inspace_flags() {
    local settings="--mode --handshake --prefer --layout --options --only --except --log --require
        --encrypt --peers --verify-end --force"

    case $1 in
    "") echo --version ;;
    run) echo "$settings --key-dir" ;;
    systemd-run) echo "$settings" ;;
    service) echo "$settings --user" ;;
    whitelist) echo --state --all ;;
    peers) echo --from --nat ;;
    connections) echo --all ;;
    watch) echo --count ;;
    probe) echo --force ;;
    esac
    echo --help --json --socket
}

# Fails unless the previous word is a flag that takes a value.
_inspace_value() {
    case $1 in
    --mode) _inspace_offer "on auto handshake off" ;;
    --handshake) _inspace_offer "implicit explicit" ;;
    --prefer) _inspace_offer "latency space" ;;
    --layout) _inspace_offer "head tail" ;;
    --encrypt) _inspace_offer "off try require trusted" ;;
    --state) _inspace_offer "upgraded legacy blocked unsafe" ;;
    --socket | --log) _filedir ;;
    --key-dir) _filedir -d ;;
    --options | --only | --except | --peers | --count | --from) ;;
    *) return 1 ;;
    esac
}

_inspace_services() {
    systemctl list-unit-files --type=service --no-legend 2>/dev/null | cut -d' ' -f1
}

_inspace_operand() {
    case $1/$2 in
    /) _inspace_offer "status run systemd-run service whitelist connections watch probe doctor
        key peers forward" ;;
    doctor/*) mapfile -t COMPREPLY < <(compgen -c -- "$cur") ;;
    service/) _inspace_offer "enable disable" ;;
    service/*) _inspace_offer "$(_inspace_services)" ;;
    peers/) _inspace_offer "list add remove" ;;
    whitelist/) _inspace_offer "list show add remove flush export import" ;;
    whitelist/export | whitelist/import) _filedir ;;
    esac
}

# Completes the command that begins at words[$1]. COMP_WORDS is also split at "=" and ":".
_inspace_command() {
    local offset=0 before=${words[*]:0:$1} seen=

    while ((offset < COMP_CWORD)) && [[ ${seen// /} != "${before// /}" ]]; do
        seen+=${COMP_WORDS[offset++]}
    done
    _command_offset "$offset"
}

_inspace() {
    # shellcheck disable=SC2034
    local cur prev words cword split verb='' action='' i
    _init_completion -s -n : || return

    for ((i = 1; i <= cword; i++)); do
        if [[ $verb == *run && ${words[i - 1]} == -- ]]; then
            _inspace_command "$i"
            return
        elif [[ ${words[i]} == -* ]] || _inspace_value "${words[i - 1]}"; then
            continue
        elif [[ $verb == run ]]; then
            _inspace_command "$i"
            return
        elif ((i < cword)) && [[ -z $verb ]]; then
            verb=${words[i]}
        elif ((i < cword)); then
            action=${action:-${words[i]}}
        fi
    done

    COMPREPLY=()
    if _inspace_value "$prev"; then
        return
    elif [[ $cur == -* ]]; then
        _inspace_offer "$(_inspace_flags "$verb")"
    else
        _inspace_operand "$verb" "$action"
    fi
}

complete -F _inspace inspace
