# A throwaway cluster on this machine, on which to rehearse a section of docs/operations.md.
#
#   . deploy/rehearsal.sh
#
# $A, $B and $C are its members, and $D is a free address. `start ADDR...` and `stop ADDR...` do
# what systemctl would on those hosts, with each replica's data in $DIR/ADDR. The cluster and $DIR
# go when the shell exits, or when this file is read again.

start() {
  local address
  for address in "$@"; do
    : > "$DIR/$address.log"
    rla serve --listen "$address" --data "$DIR/$address" 2>> "$DIR/$address.log" &
    echo $! > "$DIR/$address.pid"
  done
  for address in "$@"; do
    until grep -q "listens at" "$DIR/$address.log"; do
      if ! kill -0 "$(cat "$DIR/$address.pid")" 2> /dev/null; then
        cat "$DIR/$address.log" >&2
        rm "$DIR/$address.pid"
        return 1
      fi
      sleep 0.05
    done
  done
}

stop() {
  local address pid
  for address in "$@"; do
    if [ -f "$DIR/$address.pid" ]; then
      pid=$(cat "$DIR/$address.pid")
      kill "$pid" && wait "$pid"
      rm "$DIR/$address.pid"
    fi
  done
}

end_rehearsal() {
  if [ -n "${rehearsal_folder-}" ]; then
    stop "$A" "$B" "$C" "$D"
    rm -r "$rehearsal_folder"
    rehearsal_folder=
  fi
}

end_rehearsal
trap end_rehearsal EXIT

# Nothing that follows may reach a real cluster.
unset $(env | sed -n 's/^\(RLA_[A-Z_]*\)=.*/\1/p') RLA_CLUSTER
read -r A B C D << END
${REHEARSAL_ADDRESSES:-127.0.0.1:7411 127.0.0.1:7412 127.0.0.1:7413 127.0.0.1:7414}
END
rehearsal_folder=$(mktemp -d)
DIR=$rehearsal_folder
export RLA_CLUSTER="$A,$B,$C"
start "$A" "$B" "$C" && rla init "$A" "$B" "$C" > /dev/null
