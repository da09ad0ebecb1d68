// The package ships no types. These are the parts that the test uses.
declare module "passport-42" {
  type Done = (error: unknown, user: object) => void;
  type Verify = (accessToken: string, refreshToken: string, profile: { username: string }, done: Done) => void;
  export class Strategy {
    constructor(options: Record<string, string>, verify: Verify);
    authenticate(): void;
  }
}
