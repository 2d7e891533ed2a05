/** How many NBD connections an agent accepts. */
export const MOST_CONNECTIONS = 4096;
/** The same for `forebay serve`. */
export const MOST_STANDALONE_CONNECTIONS = 256;
