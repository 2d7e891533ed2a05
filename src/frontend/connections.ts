/** How many NBD connections `forebay agent` accepts. */
export const MOST_CONNECTIONS = 4096;
/** How many `forebay serve` accepts. */
export const MOST_STANDALONE_CONNECTIONS = 256;
