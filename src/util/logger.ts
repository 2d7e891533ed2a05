/** The part of pino's logger that Forebay uses. */
export interface Logger {
  debug(fields: object, message: string): void;
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}

/** Gives an environment whose logger adds fields, such as a disk's name, to every message. */
export function withLogFields<Env extends { readonly logger: Logger }>(env: Env, added: object): Env {
  const at = (level: keyof Logger) => (fields: object, message: string) =>
    env.logger[level]({ ...added, ...fields }, message);
  return { ...env, logger: { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') } };
}
