# No logger. The curves are still written when training ends.
{}
