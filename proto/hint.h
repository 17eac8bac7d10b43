/* What a SYN-U has shown of a server and the path to it, for the whitelist (§3.1). */
#pragma once

enum hint {
    HINT_NONE,
    HINT_UPGRADED,
    HINT_LEGACY,
    HINT_BLOCKED,
    HINT_UNSAFE,
};
