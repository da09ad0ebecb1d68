"""One table, behind OAuth2 and each of the paginators of Django REST framework."""
