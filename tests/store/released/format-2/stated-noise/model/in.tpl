ptf ~
~a                     ~
~a                     ~
~a                     ~
~b                     ~
