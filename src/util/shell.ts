/** Joins words into a line that a shell reads back as the same words, for commands that users will paste. */
export function shellWords(...words: string[]): string {
  return words.map((word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`)).join(' ');
}
